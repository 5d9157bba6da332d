"""Attributes that kernels keep up to date."""

from __future__ import annotations

from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


class InRecord(Generic[Value]):
    """An attribute that lives in the field of its name in `owner.record`, an array of one NumPy record."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, owner: Any, kind: type | None = None) -> Value:
        value: Value = owner.record[self._name].item()
        return value

    def __set__(self, owner: Any, value: Value) -> None:
        owner.record[self._name] = value
