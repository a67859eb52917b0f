"""A control for numbers of any size."""

import re
from collections.abc import Sequence
from typing import Any

from magicgui.widgets import LineEdit


class NumberEdit(LineEdit):
    """A text field for numbers, since no spin box suits both 0.00001 and 40000."""

    def __init__(
        self,
        default: float | None,
        hint: str = "automatic",
        *,
        several: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(value="" if default is None else f"{default:g}", **options)
        self._default, self._several = default, several
        self._hint = hint
        self._offered: str | None = None
        self.native.setPlaceholderText(self.value or hint)

    def offer(self, values: Sequence[float] | None) -> None:
        """Show what a file states, and with no values ask for one. None takes the offer back."""
        text = None if values is None else " ".join(f"{each:g}" for each in values)
        if text is not None:
            self.value = text
        elif self.value == self._offered:
            self.value = "" if self._default is None else f"{self._default:g}"
        self._offered = text
        usual = "" if self._default is None or text == "" else f"{self._default:g}"
        self.native.setPlaceholderText(usual or self._hint)

    def read(self) -> float | tuple[float, ...] | None:
        """What was typed, or the default if nothing was."""
        words = [word for word in re.split(r",?\s+|;", self.value) if word]
        try:
            numbers = tuple(map(float, words))
        except ValueError:
            numbers = None
        if numbers is None or (len(numbers) > 1 and not self._several):
            raise ValueError(
                f"{self.label} must be a number such as 12.5 or 1e-4, not {self.value.strip()!r}."
            )
        default = None if self._offered == "" else self._default
        return numbers if len(numbers) > 1 else next(iter(numbers), default)
