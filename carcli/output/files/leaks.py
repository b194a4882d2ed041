"""The last check of a masked analysis: its finished files hold no arm's name."""

import html
import io
import json
import re
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from carcli.analysis.masking import any_of
from carcli.errors import InputError, quoted
from carcli.output.files.result_files import MANIFEST, json_text
from carcli.verdicts import AnalysisResults


def refuse_leaks(results: AnalysisResults, extras: Mapping[str, bytes]) -> None:
    """Raise an error if an arm's name is in results.json or in a report.

    Those are enough to search, because results.json holds every table and the plots show nothing that it lacks.
    """
    texts = {MANIFEST: "\n".join(_strings(json.loads(json_text(results))))}
    if "report.html" in extras:
        texts["report.html"] = html.unescape(
            re.sub(r"<style>.*?</style>|<[^>]*>", " ", extras["report.html"].decode(), flags=re.S)
        )
    if "report.docx" in extras:
        with zipfile.ZipFile(io.BytesIO(extras["report.docx"])) as package:
            texts["report.docx"] = html.unescape(re.sub("<[^>]*>", " ", package.read("word/document.xml").decode()))
    for name in results.secrets:
        for file, text in texts.items():
            if (leak := any_of([name]).search(text)) and not _is_a_word_of_carcli(name):
                line = text[text.rfind("\n", 0, leak.start()) + 1 :].partition("\n")[0]
                raise InputError(
                    f"--masked: {file} would hold the name {quoted(name)}, in {quoted(line)}, so nothing was written. "
                    "Rename that column, level, analysis or sub-study, or leave it out of this spec."
                )


def _strings(content: Any) -> Iterator[str]:
    if isinstance(content, dict):
        content = [*content, *content.values()]
    if isinstance(content, list):
        yield from (text for item in content for text in _strings(item))
    elif isinstance(content, str):
        yield content


def _is_a_word_of_carcli(name: str) -> bool:
    """An arm may be called control or standard, which any report says whatever the key is."""
    pattern = any_of([name])
    return any(pattern.search(path.read_text(encoding="utf-8")) for path in Path(__file__).parents[2].rglob("*.py"))
