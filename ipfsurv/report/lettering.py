"""How much room a label takes."""

from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.text import Text


def width_of(ax: Axes, text: str, size: float, *, bold: bool = False) -> float:
    """In points. A letter that the font lacks counts as a wide one, since a browser will find it in another."""
    font = FontProperties(size=size, weight="bold" if bold else "normal")
    glyphs = get_font(findfont(font))
    known = "".join(letter if glyphs.get_char_index(ord(letter)) else "W" for letter in text)
    trial = Text(text=known, fontproperties=font, figure=ax.figure)
    return float(trial.get_window_extent().width * 72 / ax.figure.dpi)
