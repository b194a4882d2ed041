"""Verifies a ledger by replaying it, and exports its allocations."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from carcli.errors import CarcliError, InputError, VerificationError, listed, quoted
from carcli.randomization.ledger import store
from carcli.randomization.ledger.frozen import FrozenDesign
from carcli.randomization.ledger.store import SHORT_HASH, Record


@dataclass
class Replay:
    """The state of a trial, rebuilt from its ledger one record at a time."""

    header: dict[str, Any]
    design: FrozenDesign
    last: Record
    stage: int = 1
    keep: list[str] | None = None
    counts: dict[str, list[int]] = field(default_factory=dict)
    index: set[tuple[str, int]] = field(default_factory=set)
    patients: dict[str | None, list[Record]] = field(default_factory=dict)  # the enrollment, then later events

    def apply(self, record: Record) -> None:
        """Take in the next record. Raise ValueError if it is out of place, or its allocation cannot be reproduced."""
        body = record.body
        if record.kind == "design":
            self.design = FrozenDesign(body["design"], self.header)
        elif record.kind == "stage" and body.get("stage", 2) == self.stage + 1:
            self.stage += 1
            self.keep = body["keep"]
        elif record.kind in ("correction", "mistake") and record.patient in self.patients:
            self.patients[record.patient].append(record)
        elif (
            record.kind == "enrollment"
            and record.patient == self.design.key(body["id"])
            and record.patient not in self.patients
        ):
            patient = self.design.stratify(body["id"], body["values"], self.keep)
            again = self.design.enrollment(patient, int(self.header["seed"]), self.stage, self.counts.get)
            if wrong := [name for name in again if body[name] != again[name]]:
                raise ValueError(f"replaying the allocation gives another {listed(wrong)}")
            self.counts |= again["counts"]
            self.index |= {(counter, record.number) for counter in again["counts"]}
            self.patients[record.patient] = [record]
        else:
            raise ValueError("it cannot follow the records before it")
        self.last = record


def verify(path: Path, known_hash: str | None = None) -> Replay:
    """Check the chain of hashes and reproduce every allocation. Any `known_hash` must be that of some record."""
    if known_hash is not None and len(known_hash) < SHORT_HASH:
        raise InputError(f"--hash: needs at least {SHORT_HASH} characters, as `enroll` prints them.")
    with store.opened(path, write=False) as ledger:
        records = list(ledger.records())
        index = ledger.index()
    replay = None
    for number, record in enumerate(records, 1):
        try:
            if record.number != number:
                raise ValueError("it is missing")
            if not record.follows(replay.last if replay else None):
                raise ValueError("its content does not match its hash")
            replay = replay or Replay(record.body, FrozenDesign(record.body["design"], record.body), record)
            replay.apply(record)
        except (CarcliError, ValueError, LookupError, TypeError, AttributeError) as error:  # edits can be anything
            who = f" (patient {quoted(record.patient)})" if record.patient and record.number == number else ""
            raise _failure(path, f"record {number}{who} is the first that differs: {error}") from None
    if replay is None:
        raise _failure(path, "record 1 is missing")
    if stray := index ^ replay.index:
        first = min((number for _, number in stray if isinstance(number, int)), default=1)
        raise _failure(path, f"record {first} does not match the index of counts")
    if known_hash and not any(record.hash.startswith(known_hash.lower()) for record in records):
        raise _failure(path, f"no record has the hash {quoted(known_hash)}, so records were removed or rewritten")
    return replay


def export(path: Path) -> dict[str, list[Any]]:
    """Verify a ledger, and return its patients as columns, in order of enrollment.

    The strata are those that the allocation used. Corrected values have columns of their own.
    """
    replay = verify(path)
    design = replay.design
    names = replay.header["columns"]
    hidden = _in_open_blocks(replay)
    rows: list[dict[str, Any]] = []
    for enrollment, *events in replay.patients.values():
        body = enrollment.body
        corrected = [body, *(event.body for event in events if event.kind == "correction")][-1]["values"]
        row = {names["id"]: body["id"], names["arm"]: body["arm"]}
        row |= {name: body["values"][name] for name in design.inputs}
        assigned = {names["substudy"]: body["substudy"]} if design.spec.design.substudies else {}
        assigned |= {
            names["stage"] or "trial_stage": body["stage"],
            "enrollment_number": len(rows) + 1,
            "enrolled_at": enrollment.time,
        }
        for arm in design.spec.arms:
            assigned[f"p_{arm}"] = None if enrollment.number in hidden else body["probabilities"].get(arm, 0.0)
        assigned |= {f"corrected_{name}": corrected[name] for name in design.inputs}
        assigned |= {
            "mistake": any(event.kind == "mistake" for event in events),
            "reasons": "; ".join(event.body["reason"] for event in events),
        }
        rows.append(row | {f"ledger_{name}" if name in row else name: value for name, value in assigned.items()})
    return {name: [row[name] for row in rows] for name in (rows[0] if rows else (names["id"], names["arm"]))}


def _in_open_blocks(replay: Replay) -> set[int]:
    """The records whose probabilities are withheld, since with random block sizes they could reveal the next arms."""
    scheme = replay.design.setup.scheme
    if scheme.method != "strpb" or len(scheme.block_sizes) == 1:
        return set()
    # The last places of every stratum are withheld, open block or not: the extent of the gap would be a clue too.
    by_stratum: dict[tuple[Any, ...], list[int]] = {}
    for enrollment, *_ in replay.patients.values():
        body = enrollment.body
        if body["stage"] == replay.stage:
            by_stratum.setdefault(tuple(map(replay.design.key, body["levels"].values())), []).append(enrollment.number)
    return {number for numbers in by_stratum.values() for number in numbers[-max(scheme.block_sizes) :]}


def _failure(path: Path, problem: str) -> VerificationError:
    return VerificationError(f"{path} fails verification: {problem}. Stop enrolling, and compare it with a backup.")
