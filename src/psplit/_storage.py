"""The pickle format. Stored files name `restore`, so it must keep this module and this name.

An object is stored as the format version, the name of its class, and plain data: for terms and
maps, the arguments of the constructor. Nothing of the C++ layout is stored, and classes are free
to move between modules.
"""

from __future__ import annotations

import importlib
import sys
from typing import Any

FORMAT = 1

_classes: dict[str, type[Stored]] = {}

# Classes that are stored by name, but that `import psplit` does not define.
_DEFINED_LATER = dict.fromkeys(
    ("FactorModel", "Frontier", "Portfolio", "Portfolios"), "psplit.portfolio"
)

# A pickle that holds a class or a function itself, as `partial(psplit.solve)` does, names the
# module that defined it. These are release 0.1's, by the public module that has their names.
_FORMER_MODULES = {
    "psplit": "_batch_result _blocks _check_operator _model _qp _result _solve _watch",
    "psplit.linops": "_convolution _structured",
}


class Stored:
    """The base of objects that pickle with a format version.

    A subclass is stored as its attributes, and loaded by passing them to its constructor as
    keywords, which suits a dataclass.
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if cls.__module__.partition(".")[0] == "psplit":
            _classes[cls.__name__] = cls

    def _data(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def _restore(cls, data: dict[str, Any]) -> Any:
        return cls(**data)

    def __reduce__(self) -> tuple[Any, ...]:
        cls = type(self)
        own = _classes.get(cls.__name__) is cls
        return restore, (FORMAT, cls.__name__ if own else cls, self._data())


def check_format(version: int) -> None:
    """Raise ValueError if `version` is a later format than this psplit reads.

    Args:
        version: the format that was stored with an object.
    """
    if version > FORMAT:
        raise ValueError(
            f"this object was stored in format {version} by a later psplit, "
            f"and this one reads formats up to {FORMAT}: upgrade psplit"
        )


def restore(version: int, kind: str | type[Stored], data: dict[str, Any]) -> Any:
    check_format(version)
    if kind in _DEFINED_LATER:
        importlib.import_module(_DEFINED_LATER[kind])
    if isinstance(kind, str) and kind not in _classes:
        raise ValueError(f"this psplit does not know the stored {kind}: upgrade psplit")
    return (_classes[kind] if isinstance(kind, str) else kind)._restore(data)


def alias_former_modules() -> None:
    for public, names in _FORMER_MODULES.items():
        sys.modules.update({f"psplit.{name}": sys.modules[public] for name in names.split()})
