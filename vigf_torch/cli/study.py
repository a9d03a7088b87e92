"""A study file, and the campaign that is kept beside it."""

import shlex
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from vigf_torch.campaign.campaign import Campaign
from vigf_torch.campaign.revision import differences
from vigf_torch.campaign.settings import FIXED, REVISABLE
from vigf_torch.cli import functions, question
from vigf_torch.cli.schema import validated
from vigf_torch.cli.toml import read_toml
from vigf_torch.errors import InputError, MismatchError, one_of, warn
from vigf_torch.options import MAX_INPUTS, MAX_OUTPUTS, MAX_RUNS, STD, check_count, checked_units
from vigf_torch.outcomes import DEFAULT_OUTPUT, check_errors
from vigf_torch.running.targets import check_precision
from vigf_torch.support.drafts import is_database
from vigf_torch.support.words import listed
from vigf_torch.tables.header import words_of
from vigf_torch.tables.numerals import standard_numeral

STUDY_NAME = "study.toml"
# Of the keys in [campaign], these say how to run. The others go to `Campaign`.
RUNNING = (
    "budget",
    "batch_size",
    "workers",
    "target_nrmse",
    "target_precision",
    "timeout",
    "retries",
    "progress",
)


class Study:
    """Reading one checks it, and neither runs the user's code nor writes a file."""

    def __init__(self, path: Path, device: str | None = None, content: dict[str, Any] | None = None) -> None:
        """With `content`, it is the study that the path would be if it held that."""
        self.path = path / STUDY_NAME if path.is_dir() else path
        if content is None and not self.path.exists():
            raise InputError(f"There is no study file {self.path}. `vigf init DIR` writes one.")
        _refuse_other_files(self.path)
        self.home = self.path.absolute().parent
        self.store = self.home / f"{self.path.stem}.db"
        self.run_folders = self.home / f"{self.path.stem}.runs"
        self.title = self.home.resolve().name if self.path.name == STUDY_NAME else self.path.stem
        content = read_toml(self.path) if content is None else content
        with self.blamed():
            self.file = validated(content)
            self.inputs = question.inputs_of(self.file.inputs)
            self.outputs = self.file.simulator.outputs or list(self.file.simulator.arrays) or None
            self._check_names()
            given = self.file.campaign.given() | self._levels()
            if given.get("transform") == "none":
                given["transform"] = None
            self.running = {key: given.pop(key) for key in RUNNING if key in given}
            self._feasible, own_device = given.pop("feasible", None), given.pop("device", None)
            self._device = device or own_device
            units = {name: each.unit for name, each in self.file.inputs.items() if each.unit}
            coordinates = question.coordinates_of(given.get("coordinates", {}), self.home)
            axes = [name for own in coordinates.values() for name in own]
            names = [*self.inputs, *self.outputs, *axes] if self.outputs else None
            self._stored: dict[str, Any] = given | {
                "units": checked_units(units | self.file.simulator.units, names) or None,
                # What the file does not have is False, so that a stored campaign must not have it either.
                "distributions": question.distributions_of(self.file.inputs, self.home) or False,
                "aim": question.aim_of(
                    self.file.aim, self.outputs, list(self.file.simulator.arrays), self.home
                )
                or False,
                "output_bounds": given.get("output_bounds") or False,
                "coordinates": coordinates or False,
                "gradients": given.get("gradients") or False,
            }
            self._check_sizes(blank := self.blank())
            check_precision(blank, self.running.get("target_precision"))
            check_errors(blank.settings.modelling.errors, dict.fromkeys(blank.outputs, ()))
            for name in given.get("gradients", {}).values():
                one_of("campaign.gradients: output in simulator.outputs:", name, self.outputs or ())
            for key in ("output_bounds", "coordinates", "gradients"):
                for name in given.get(key, ()):
                    one_of(f"output in campaign.{key}:", name, blank.outputs)

    def blank(self, **options: Any) -> Campaign:
        """The campaign as it begins, in memory."""
        return self._with_outputs(Campaign(self.inputs, **self._stored, **options))

    def open(self, *, create: bool = False, **options: Any) -> Campaign:
        """The stored campaign. If there is none yet, it is begun on the disk only if `create` is set."""
        if not create and not self.store.exists():
            return self.blank(**options)
        with suppress(MismatchError):
            campaign = self._with_outputs(Campaign(self.inputs, **self._stored, **options, path=self.store))
            if set(campaign.outputs) == set(self.outputs or campaign.outputs):
                return campaign
        raise MismatchError(self._in_words(Campaign.load(self.store)))

    def read(self, **options: Any) -> Campaign:
        """The campaign as it is stored, even if this file has been edited since."""
        try:
            return self.open(**options)
        except MismatchError as error:
            warn(f"{error} Until then, the stored settings hold.")
        if set(Campaign.load(self.store).settings.space.names) != set(self.inputs):
            options.pop("feasible", None)  # It takes other inputs.
        return self._with_outputs(Campaign.load(self.store, **options))

    def revise(self, held: Mapping[str, str]) -> list[str]:
        """Give the stored campaign the settings of this file, and say what has changed."""
        if not self.store.exists() or not self.store.stat().st_size:
            return []
        campaign = Campaign.load(self.store)
        with campaign.driver.transaction():
            before = campaign.driver.settings_record()
            if any(self._record(campaign)[key] != before[key] for key in FIXED):
                raise InputError(self._in_words(campaign))
            given = {key: value for key, value in self._stored.items() if key in REVISABLE}
            campaign.revise(
                self.inputs,
                held=self._held(held),
                outputs=self.outputs if campaign.outputs else None,
                feasible=False if self._feasible is None else None,
                **given,
            )
            return list(differences(before, campaign.driver.settings_record()))

    def for_fitting(self) -> dict[str, Any]:
        """The options that an emulator needs. They are left out otherwise, since they load torch."""
        return {} if self._device is None else {"device": self._device}

    def for_proposing(self) -> dict[str, Any]:
        """Those, and the user's feasibility test."""
        if self._feasible is None:
            return self.for_fitting()
        with self.blamed():
            feasible = functions.checked("campaign.feasible", self._feasible, self.home, list(self.inputs))
        return {**self.for_fitting(), "feasible": feasible}

    def for_checking(self) -> dict[str, Any]:
        """The same, but a test that cannot be loaded here is left out."""
        try:
            return self.for_proposing()
        except InputError:
            return self.for_fitting()

    def for_emulating(self) -> dict[str, Any]:
        """The keywords of `emulate`."""
        return {**self.running, **self._stored, **self.for_proposing(), "path": self.store}

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Around checks whose errors are mistakes in this file."""
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None

    def _held(self, texts: Mapping[str, str]) -> dict[str, Any]:
        words, held = words_of(self.blank().settings.space.inputs), dict[str, Any](texts)
        for name in texts.keys() - words:
            if (numeral := standard_numeral(texts[name])) is None:
                raise InputError(
                    f"--held: expected a name and a number, as in load=1000, got '{name}={texts[name]}'."
                )
            held[name] = float(numeral)
        return held

    def _with_outputs(self, campaign: Campaign) -> Campaign:
        """A campaign learns its outputs' names from its first result, but tables need them before."""
        campaign.driver.expect(self.outputs or [DEFAULT_OUTPUT])
        return campaign

    def _record(self, stored: Campaign) -> dict[str, Any]:
        """The stored settings, with those that this file gives in their place."""
        own, record = self.blank().settings.record(), stored.driver.settings_record()
        given = [key for key in self._stored if key != "units"]
        outputs = self.outputs if self.outputs and record["outputs"] else record["outputs"]
        return record | {key: own[key] for key in ("inputs", *given)} | {"outputs": outputs}

    def _in_words(self, stored: Campaign) -> str:
        old, new = stored.driver.settings_record(), self._record(stored)
        text = (
            f"{self.path} differs from the campaign in {self.store.name}: {'; '.join(differences(old, new))}."
        )
        if fixed := [key for key in FIXED if old[key] != new[key]]:
            return (
                f"{text} `vigf revise` cannot change {listed(fixed)}. Undo that edit or, to start afresh, "
                f"rename {self.path.name} or move {self.store.name} away."
            )
        return f"{text} To take that up, run `vigf revise {shlex.quote(str(self.path))}`."

    def _levels(self) -> dict[str, Any]:
        """The keywords that the [[simulator.levels]] tables stand for."""
        if not (levels := self.file.simulator.levels):
            return {}
        costs = [level.cost for level in levels]
        if any(costs) and None in costs:
            raise InputError(
                f"simulator.levels[{costs.index(None)}].cost is missing. Give each level a cost."
            )
        found = {"levels": len(levels), **({"costs": costs} if any(costs) else {})}
        for key, value in found.items():
            if getattr(self.file.campaign, key) not in (None, value):
                raise InputError(f"campaign.{key} disagrees with [[simulator.levels]]. Remove it.")
        return found

    def _check_names(self) -> None:
        check_count("inputs", len(self.inputs), MAX_INPUTS)
        check_count("outputs", len(outputs := self.outputs or [DEFAULT_OUTPUT]), MAX_OUTPUTS)
        names = [*self.inputs, *outputs]
        for name in names:
            if not name or name != name.strip() or not name.isprintable():
                raise InputError(f"{name!r} cannot name a column. Remove its outer spaces and line breaks.")
        for name in self.outputs or []:
            if names.count(name) > 1:
                raise InputError(f"simulator.outputs: {name!r} is already an input or an output. Rename one.")
            if name + STD in names:
                raise InputError(f"{name + STD!r} is the column for the uncertainty of {name!r}. Rename it.")

    def _check_sizes(self, campaign: Campaign) -> None:
        settings = campaign.settings
        check_count("runs in campaign.initial", sum(settings.initial), MAX_RUNS)
        check_count("runs in campaign.batch_size", self.running.get("batch_size", 0), MAX_RUNS)
        fewest = self.running.get("budget", 0) / max(settings.costs or [1])
        check_count("runs in campaign.budget", fewest, MAX_RUNS)


def holds_a_campaign(path: Path) -> bool:
    """A file that cannot be read is left for the reader of studies to refuse."""
    with suppress(OSError):
        return not path.is_dir() and (path.suffix.lower() == ".db" or is_database(path))
    return False


def holds_an_emulator(path: Path) -> bool:
    return not path.is_dir() and (path.suffix.lower() == ".vigf" or _is_zip(path))


def _is_zip(path: Path) -> bool:
    """A pipe is not looked into, since it can be read only once."""
    return path.is_file() and zipfile.is_zipfile(path)


def _refuse_other_files(path: Path) -> None:
    readers = "`vigf predict`, `status`, `report` and `export` take it"
    if holds_a_campaign(path):
        study = path.with_suffix(".toml")
        if study.exists():
            raise InputError(f"{path} holds runs. Give the study file, {study}.")
        raise InputError(
            f"{path} holds runs, but this command needs a study file. {readers}, and Campaign.load opens it "
            "in Python."
        )
    if holds_an_emulator(path):
        raise InputError(f"{path} is a saved emulator, but this command needs a study file. {readers}.")
    if path.suffix.lower() == ".onnx":
        raise InputError(f"{path} is for ONNX Runtime. Give the study, or an export that ends in .vigf.")
