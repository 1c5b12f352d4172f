"""Indices as sums of multiples of variables, so that a stride can be read off them."""

from typing import Any, NamedTuple

# The variable that counts the lanes of a vector.
LANE = "lane"


class Affine(NamedTuple):
    """`offset + Σ factor·variable`. An index without variables is a plain integer."""

    terms: tuple[tuple[Any, int], ...]
    offset: int = 0

    def __add__(self, other: Any) -> Any:
        if not isinstance(other, Affine):
            return Affine(self.terms, self.offset + other)
        factors = dict(self.terms)
        for variable, factor in other.terms:
            factors[variable] = factors.get(variable, 0) + factor
        terms = tuple(term for term in factors.items() if term[1])
        return Affine(terms, self.offset + other.offset) if terms else self.offset + other.offset

    def __mul__(self, scale: Any) -> Any:
        terms = tuple((variable, factor * scale) for variable, factor in self.terms)
        return Affine(terms, self.offset * scale) if scale else 0

    def __radd__(self, other: Any) -> Any:
        return self + other

    def __rmul__(self, scale: Any) -> Any:
        return self * scale


# One `Affine` or integer for each axis of an array.
Index = tuple[Any, ...]


def variable(name: Any) -> Affine:
    return Affine(((name, 1),))


def axes(rank: int) -> Index:
    """The index whose variables are the numbers of its own axes."""
    return tuple(map(variable, range(rank)))


def terms_of(place: Any) -> tuple[tuple[Any, int], ...]:
    return place.terms if isinstance(place, Affine) else ()


def substitute(mapping: Index, index: Index) -> Index:
    """`mapping`, whose variables are numbers of axes, at `index`."""
    return tuple(
        sum((index[axis] * factor for axis, factor in place.terms), place.offset)
        if isinstance(place, Affine)
        else place
        for place in mapping
    )
