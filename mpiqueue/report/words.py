"""A model and its metrics in words."""

import json
import re
from collections.abc import Mapping
from typing import Any

from mpiqueue.core.numbers import counted
from mpiqueue.model.words import Words
from mpiqueue.models import MODELS, model_named
from mpiqueue.stats.datasets import SYSTEM
from mpiqueue.store.result import Result


def words_of(attributes: Mapping[str, Any], places: int) -> Words:
    """The words of a stored run's own model, which has so many places besides the system."""
    job = json.loads(attributes["description"])
    return model_named(job["model"]).words()(job, places)


def of_result(result: Result) -> Words:
    return words_of(result.attributes, len(result["place"]) - 1)


def metric_name(metric: str) -> str:
    if found := re.fullmatch(r"(wait|response)_within_(.+)", metric):
        return f"share of {found[1]}s within {found[2]}"
    if found := re.fullmatch(r"(\w+)_([pm])([\d.]+)", metric):
        time, kind, number = found.groups()
        return f"{time}, {number}th percentile" if kind == "p" else f"{time}, moment {number}"
    known = (kind.words().metrics.get(metric) for kind in MODELS.values())
    return next((found.name for found in known if found), metric.replace("_", " "))


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def place_name(noun: str, place: str) -> str:
    if place.startswith(f"{SYSTEM}/"):
        return f"class {place.partition('/')[2]}"
    return "the system" if place == SYSTEM else f"{noun} {place}"


def heading(result: Result) -> str:
    return capital(result.attributes["title"].partition("; ")[0])


def model(result: Result) -> str:
    return " ".join([*of_result(result).sentences(), _run(result)])


def _run(result: Result) -> str:
    facts = result.attributes
    count = facts["replications"]
    runs = "There is one run" if count == 1 else f"There are {count:,} independent runs"
    text = f"{runs} of {counted(facts['customers'], 'customer')}"
    if "until" in facts:
        text = f"{runs} until time {facts['until']:,.10g}, which count"
        text += f"{'s' * (count == 1)} {counted(facts['customers'], 'customer')}"
        text += " each on average" * (count > 1)
        text += f" from time {facts['warmup_time']:,.10g} on" * (facts["warmup_time"] > 0)
    if facts["warmup"]:
        text += f", the first {facts['warmup']:,} left out as a warm-up"
    return text + "."
