"""The mutants that are drawn are real changes, and the draw outlasts edits."""

from mutants.operators import draw, mutants_of

SOURCE = """
class Arm:
    @property
    def variance(self) -> float | None:
        if self.n < 2:
            raise ValueError(f"{self.n + 1} are needed")
        label: str | None = "arm " + self.name
        return self.p * (1 - self.p) / self.n
"""


def test_formulas_and_conditions_change_and_messages_and_annotations_do_not():
    results = []
    for mutant in mutants_of("arm.py", SOURCE):
        assert mutant.function == "Arm.variance"
        namespace = {}
        exec(compile(mutant.module(SOURCE), "arm.py", "exec"), namespace)
        arm = namespace["Arm"]()
        arm.n, arm.p, arm.name = 2, 0.2, "a"
        try:
            results.append(round(arm.variance, 6))
        except ValueError:
            results.append("refused")
    # n > 2 and n < 3; then * n and no n; / (1 - p) and no such factor; 1 + p, p and 2 - p.
    assert results == [0.08, "refused", 0.32, 0.16, 0.125, 0.1, 0.12, 0.02, 0.18]


def test_an_edit_elsewhere_leaves_the_others_in_their_order(tmp_path):
    path = tmp_path / "carcli/inference/arm.py"
    path.parent.mkdir(parents=True)
    path.write_text(SOURCE)
    before = [mutant.name for mutant in draw(1, 100, tmp_path)]
    path.write_text(f"def double(x):\n    return 2 * x\n\n{SOURCE}")
    assert [mutant.name for mutant in draw(1, 100, tmp_path) if mutant.function != "double"] == before
    assert [mutant.name for mutant in draw(2, 100, tmp_path) if mutant.function != "double"] != before
