"""What can be recorded in a ledger: enrollments, the opening of a stage, corrections, mistakes and amendments."""

import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from carcli import limits
from carcli.errors import InputError, Notice, Notices, listed, quoted
from carcli.randomization import stream
from carcli.randomization.ledger import store
from carcli.randomization.ledger.frozen import FrozenDesign, differences, freeze
from carcli.randomization.ledger.store import Record, Store
from carcli.randomization.setup import set_up
from carcli.spec.loading import Source
from carcli.spec.sections.whole import Spec
from carcli.spec.text.labels import is_plain_text, trimmed


@dataclass(frozen=True)
class Enrollment:
    """What the person who enrolls may see. It has no probabilities, as they could reveal the rest of a block."""

    id: str
    arm: str
    substudy: str | None
    stage: int
    levels: dict[str, str]
    record: int
    hash: str
    repeated: bool
    created: bool  # whether this enrollment started the ledger
    warnings: list[Notice]


def enroll(
    spec: Spec, source: Source, given: Path | None, patient: str, values: Mapping[str, str], seed: int | None = None
) -> Enrollment:
    """Allocate one patient and record it, creating the ledger if there is none.

    `given` is the ledger's path from the command line. Enrolling a patient again returns the first allocation.
    """
    notices = source.notices()
    patient = _checked_text(patient, "--id")
    path = _ledger_path(spec, source, given)
    values = {name: trimmed(value) for name, value in values.items()}
    with source.locating():
        design = FrozenDesign(freeze(set_up(spec, source, notices)), {})
    is_new = not path.exists()
    keep = None
    if not is_new:
        with store.opened(path, write=False) as ledger:
            _check_unchanged(ledger, design, source)
            _, keep = _current_stage(ledger)
    # A dry run, so that bad values leave no file behind.
    design.enrollment(design.stratify(patient, values, keep), 0, 1, lambda _: None)
    if is_new:
        columns = {"id": spec.data.id or "id", "arm": spec.data.arm, "substudy": spec.data.substudy}
        columns["stage"] = spec.stages.column if spec.stages else ""
        # The salt keeps a published hash from being used to guess a weak seed.
        secret = {"seed": str(stream.seed_or_random(seed)), "salt": secrets.token_hex(16)}
        rules = {
            "default_block_size": spec.design.block_sizes is None,
            "planned_stages": spec.stages.count if spec.stages else 2,
        }
        is_new = store.create(
            path, {"design": design.content, "columns": columns, **rules, **secret}, bool(spec.design.continuous)
        )

    with store.opened(path, write=True) as ledger:
        _check_unchanged(ledger, design, source)
        header = ledger.first().body
        stage, keep = _current_stage(ledger)
        design = FrozenDesign(design.content, header)
        secret_seed = int(header["seed"])
        if seed is not None and seed != secret_seed:
            raise InputError(f"--seed: {path} was created with another seed. Leave --seed out.")
        stratified = design.stratify(patient, values, keep)
        if earlier := ledger.of_patient(design.key(patient)):
            _check_same_values(design, earlier, stratified.values, path, notices)
            record = earlier[0]
        else:
            body = design.enrollment(stratified, secret_seed, stage, ledger.counts)
            for notice in stratified.warnings:
                remedy = "If it is wrong, record the right value with ledger correct."
                notices.add(notice.code, f"{notice.message} {remedy}")
            for stratum, level in zip(design.spec.strata, stratified.levels.values(), strict=True):
                if not stratum.levels and ledger.counts(design.level_counter(stratum.column, level)) is None:
                    notices.add(
                        "new_level",
                        f"This is the first patient with {stratum.column}={level}. "
                        "List the levels in the spec, and a typing error will be refused.",
                    )
            record = ledger.append("enrollment", design.key(patient), {"id": patient, **body})
    body = record.body
    shown = {name: body[name] for name in ("id", "arm", "substudy", "stage", "levels")}
    return Enrollment(
        **shown, record=record.number, hash=record.hash, repeated=bool(earlier), created=is_new, warnings=list(notices)
    )


def _ledger_path(spec: Spec, source: Source, given: Path | None) -> Path:
    if spec.ledger is None:
        if given is None:
            raise InputError(f"--ledger: is needed, unless {source.name} names the file, as in ledger: trial.db")
        return given
    named = source.path(spec.ledger)
    if given is not None and given.resolve() != named.resolve():
        raise InputError(f"{given} is not this trial's ledger: {source.name} names {named}. Use that one.")
    return named


def open_stage(path: Path, keep: Sequence[str], number: int | None = None) -> Record:
    """Record that the next stage is open to the control and the arms in `keep`.

    Repeating the call returns the same record while the open stage has no patient, or if it is the last planned.
    """
    with store.opened(path, write=True) as ledger:
        design = _current_design(ledger)
        current, open_arms = _current_stage(ledger)
        positions = design.setup.continuing(keep)
        design.setup.scheme.among(positions)  # refuses a p that fewer arms make too small
        kept = [design.spec.arms[position] for position in positions[1:]]
        has_begun = current == 1 or ledger.counts(design.enrolled_counter(current)) is not None
        if number is None:
            number = current + (has_begun and current < ledger.first().body.get("planned_stages", 2))
        if open_arms and number == current:
            if open_arms != kept:
                raise InputError(
                    f"{path}: stage {current} was opened with {listed(open_arms)}, which cannot be changed."
                )
            return ledger.required(ledger.latest("stage"))
        if number != current + 1 or number > limits.STAGES or not has_begun:
            state = "is open" if has_begun else "is open, and has no patient yet"
            raise InputError(f"--stage: stage {number} cannot be opened, because stage {current} {state}.")
        if returning := [arm for arm in kept if open_arms and arm not in open_arms]:
            raise InputError(
                f"--keep: {listed(returning)} was dropped before stage {current}, and an arm cannot return."
            )
        return ledger.append("stage", None, {"keep": kept, "stage": number})


def correct(path: Path, patient: str, values: Mapping[str, str], reason: str) -> Record:
    """Record a patient's true values. Later allocations still count the patient in the stratum that was used."""
    with store.opened(path, write=True) as ledger:
        design = _current_design(ledger)
        earlier = _enrolled(ledger, design, patient)
        latest = [record.body["values"] for record in earlier if record.kind != "mistake"][-1]
        corrections = design.named({name: trimmed(value) for name, value in values.items()})
        stratified = design.stratify(patient, latest | corrections, None)
        if stratified.values == latest:
            raise InputError(f"Patient {quoted(patient)} already has these values. Give COLUMN=VALUE for what differs.")
        body = {"values": stratified.values, "levels": stratified.levels, "reason": _checked_text(reason, "--reason")}
        return ledger.append("correction", earlier[0].patient, body)


def mark_mistake(path: Path, patient: str, reason: str) -> Record:
    """Record that an enrollment was a mistake. The allocation stands, and a repeat returns the first record."""
    with store.opened(path, write=True) as ledger:
        earlier = _enrolled(ledger, _current_design(ledger), patient)
        marked = [record for record in earlier if record.kind == "mistake"]
        if marked:
            return marked[0]
        return ledger.append("mistake", earlier[0].patient, {"reason": _checked_text(reason, "--reason")})


def amend(spec: Spec, source: Source, path: Path, reason: str) -> tuple[Record, list[str]]:
    """Adopt the spec's new levels or, in a platform, its new windows and arms. Return the record and the changes."""
    with source.locating():
        content = freeze(set_up(spec, source, Notices()))
    with store.opened(_ledger_path(spec, source, path), write=True) as ledger:
        old = _current_design(ledger)
        new = FrozenDesign(content, ledger.first().body)
        changes = list(differences(old.content, new.content))
        if not changes:
            raise InputError(f"{source.name} has the same design as {path}. There is nothing to amend.")
        if fixed := list(differences(_unamendable(old), _unamendable(new))):
            allowed = "An amendment may add levels and, in a platform, windows, arms and rows. It cannot change:"
            raise InputError("\n".join([allowed, *fixed]))
        if new.spec.arms[: len(old.spec.arms)] != old.spec.arms:
            raise InputError(
                f"An amendment must keep the arms ({listed(old.spec.arms)}), and list new ones after them."
            )
        for record in ledger.records():
            if record.kind == "enrollment":
                _check_unaffected(record.body, new)
        body = {"design": new.content, "reason": _checked_text(reason, "--reason")}
        return ledger.append("design", None, body), changes


def _current_design(ledger: Store) -> FrozenDesign:
    return FrozenDesign(ledger.required(ledger.latest("design")).body["design"], ledger.first().body)


def _current_stage(ledger: Store) -> tuple[int, list[str] | None]:
    """The open stage's number, and the arms that were kept for it. In format 1 only stage 2 could be opened."""
    opened = ledger.latest("stage")
    return (opened.body.get("stage", 2), opened.body["keep"]) if opened else (1, None)


def _checked_text(given: str, flag: str) -> str:
    if not trimmed(given) or not is_plain_text(trimmed(given)):
        raise InputError(f"{flag}: must be printable text, and not empty.")
    return trimmed(given)


def _enrolled(ledger: Store, design: FrozenDesign, patient: str) -> list[Record]:
    if not (records := ledger.of_patient(design.key(_checked_text(patient, "--id")))):
        raise InputError(
            f"{ledger.path}: has no patient {quoted(patient)}. Check the ID against `carcli ledger export`."
        )
    return records


def _check_unchanged(ledger: Store, design: FrozenDesign, source: Source) -> None:
    if changes := list(differences(ledger.required(ledger.latest("design")).body["design"], design.content)):
        remedy = "Restore the spec, or record an intended change with `carcli ledger amend`."
        raise InputError(
            "\n".join([f"{source.name}: the design differs from the one frozen in {ledger.path}.", *changes, remedy])
        )


def _check_same_values(
    design: FrozenDesign, earlier: list[Record], values: dict[str, str], path: Path, notices: Notices
) -> None:
    def keys(given: dict[str, str]) -> dict[str, str]:
        return {name: design.key(value) for name, value in given.items()}

    first = earlier[0].body
    if keys(values) not in [keys(record.body["values"]) for record in earlier if record.kind != "mistake"]:
        stored = " ".join(f"{name}={value}" for name, value in first["values"].items())
        raise InputError(
            f"{path}: patient {quoted(first['id'])} is already enrolled, with {stored}. "
            "Check the ID. If those values were wrong, record the right ones with `carcli ledger correct`."
        )
    if any(record.kind == "mistake" for record in earlier):
        notices.add("marked_as_mistake", f"The enrollment of {quoted(first['id'])} is marked as a mistake.")


def _unamendable(design: FrozenDesign) -> dict[str, Any]:
    """The parts of a design that no amendment may change."""
    content = design.content
    is_platform = design.setup.probabilities is not None
    strata = [{"column": s["column"], "cuts": None if is_platform else s["cuts"]} for s in content["strata"]]
    return content | {"strata": strata} | ({"arms": None, "design": {"method": "platform"}} if is_platform else {})


def _check_unaffected(body: dict[str, Any], design: FrozenDesign) -> None:
    """Refuse an amendment that changes an enrolled patient's stratum or allocation probabilities.

    The analysis reads one table of probabilities for everyone, so that table must stay true of earlier patients.
    """
    stratified = design.stratify(body["id"], body["values"], None)
    same = all(design.key(level) == design.key(body["levels"][name]) for name, level in stratified.levels.items())
    if stratified.rule.probabilities:
        recorded = [body["probabilities"].get(arm, 0) for arm in stratified.arms]
        same &= np.allclose(stratified.rule.targets[0], recorded, rtol=0, atol=1e-9)
    if not same:
        raise InputError(
            f"The amendment would change the stratum or the probabilities of patient {quoted(body['id'])}, who is "
            "already enrolled. Leave earlier rows as they are, and put the change in a new window."
        )
