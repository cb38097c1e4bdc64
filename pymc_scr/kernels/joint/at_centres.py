"""The likelihood of several sources at continuous activity centres."""

from collections.abc import Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, Parameters, ranges
from ..histories.at_centres import LocalKernel
from ..records import Animals, Detections
from ..space.share_map import ShareMap, share_rows
from .parts import SourcePart, strays


class _Local(NamedTuple):
    part: SourcePart
    kernel: Any
    row: Ints  # by case: its place among the kernel's animals, or −1


def _at_points(
    kernel: Any, parameters: Parameters, animal: Ints, points: Floats, cotangents: Any = None
) -> tuple[Floats, Parameters]:
    """One source's likelihood for some of its animals, each at its point."""
    if not isinstance(kernel, LocalKernel):
        return kernel.at(parameters, animal, points, cotangents)
    chosen = copy(kernel)
    chosen.encoded = kernel.encoded._replace(history_of=kernel.encoded.history_of[animal])
    return chosen.evaluate(parameters, points, np.ones(len(animal), bool), cotangents)


class JointAtCentres:
    """log P(history | activity centre, z) for each animal.

    A class is summed out of the product over sources, so each source is given *cases*: an animal
    under one class. Animals that are alike and have no record share theirs.
    """

    def __init__(
        self,
        parts: Sequence[SourcePart],
        names: Sequence[str],
        animals: Animals,
        found: Detections,
        share_map: ShareMap | None = None,
    ) -> None:
        n_animals = len(animals.session)
        n_records = np.bincount(found.animal, minlength=n_animals)
        self.names, self.found, self.is_recorded = list(names), found, n_records > 0
        own = np.where(self.is_recorded, np.arange(n_animals), -1)
        _, first, self._kind = np.unique(np.column_stack([own, *animals]), True, True, axis=0)
        classes = animals.classes.copy()
        classes[strays([p.share(animals, found, True) for p in parts], found, n_animals)] = False
        kind, self._klass = np.nonzero(classes[first])
        self._starts, animal = np.searchsorted(kind, np.arange(len(first) + 1)), first[kind]
        only = np.arange(classes.shape[1]) == self._klass[:, None]
        cases = animals.take(animal)._replace(classes=only)
        records = found.take(ranges(np.searchsorted(found.animal, animal), n_records[animal]))
        records = records._replace(animal=np.repeat(np.arange(len(animal)), n_records[animal]))
        self._share_map, self._session, self._n_classes = share_map, cases.session, only.shape[1]
        self._sources = []
        for part in parts:
            share, row = part.share(cases, records, only_found=False), np.full(len(animal), -1)
            row[share.members] = np.arange(len(share.members))
            kernel = part.observation.at_centres(share.animals, share.found)
            self._sources.append(_Local(part, kernel, row))
        # Each source's records: their places among all, and their sessions and detectors in it.
        numbered, self.records_by_part = found._replace(count=np.arange(len(found.animal))), []
        for part in parts:
            _, here, mine = part.share(animals, numbered, only_found=True)
            where = here.session[mine.animal], mine.detector
            self.records_by_part.append((part, mine.count, where))

    def evaluate(
        self,
        parameters: Parameters,
        centres: Floats,
        included: Ints | Bools,
        cotangents: Floats | None = None,
    ) -> tuple[Floats, Parameters]:
        """The values, and their weighted sum's gradient by the parameters and by the centres."""
        n_animals = len(self._kind)
        if centres.shape != (n_animals, 2) or included.shape != (n_animals,):
            raise ValueError(
                f"Expected centres of shape ({n_animals}, 2) and z of shape ({n_animals},), "
                f"but got {centres.shape} and {included.shape}."
            )
        live = np.flatnonzero(included)
        values, by_centres = np.where(self.is_recorded, -np.inf, 0.0), np.zeros((n_animals, 2))
        own = None if cotangents is None else cotangents[live]
        values[live], gradient = self.at(parameters, live, centres[live], own)
        by_centres[live] = gradient["centres"]
        return values, gradient | {"centres": by_centres}

    def at(
        self, parameters: Parameters, animal: Ints, points: Floats, cotangents: Floats | None = None
    ) -> tuple[Floats, Parameters]:
        """Likewise for some of the animals, each at its point. One may be listed many times."""
        lengths = np.diff(self._starts)[self._kind[animal]]
        case = ranges(self._starts[self._kind[animal]], lengths)
        owner, values = np.repeat(np.arange(len(animal)), lengths), np.full(len(animal), -np.inf)
        # With one class the cotangents of the cases are known at once, so one pass serves.
        known = cotangents[owner] if cotangents is not None and (lengths <= 1).all() else None
        by_case, gradient = self._cases(parameters, case, points[owner], known)
        np.logaddexp.at(values, owner, by_case)
        if cotangents is not None and known is None:
            push = cotangents[owner] * np.exp(by_case - np.maximum(values[owner], -1e300))
            gradient = self._cases(parameters, case, points[owner], push)[1]
        moved = [np.bincount(owner, each, len(animal)) for each in gradient["centres"].T]
        return values, gradient | {"centres": np.column_stack(moved)}

    def _cases(
        self, parameters: Parameters, case: Ints, points: Floats, cotangents: Floats | None
    ) -> tuple[Floats, Parameters]:
        log_share, rows = (
            parameters["class_share"],
            share_rows(self._share_map, self._session[case], points),
        )
        place = rows * self._n_classes + self._klass[case]
        values, given = log_share[place], parameters | {"class_share": np.zeros(self._n_classes)}
        gradient = {name: np.zeros(len(parameters[name])) for name in self.names}
        gradient["centres"] = np.zeros((len(case), 2))
        for part, kernel, row in self._sources:
            at = np.flatnonzero(row[case] >= 0)
            own = None if cotangents is None else cotangents[at]
            found, slopes = _at_points(kernel, part.own(given), row[case[at]], points[at], own)
            values[at] += found
            if cotangents is not None:
                part.add_gradient(gradient, slopes)
                gradient["centres"][at] += slopes["centres"]
        pushed = np.zeros(len(case)) if cotangents is None else cotangents
        return values, gradient | {"class_share": np.bincount(place, pushed, len(log_share))}
