"""A figure that a notebook shows exactly once, whether or not pyplot knows of it."""

import io

from matplotlib.figure import Figure


class NotebookFigure(Figure):
    """IPython calls `_ipython_display_` for the value of a cell."""

    def _ipython_display_(self) -> None:
        from IPython.display import Image, display

        image = io.BytesIO()
        self.savefig(image, format="png")
        display(Image(image.getvalue()))
        if self.canvas.manager is not None:  # or pyplot would show it again when the cell ends
            from matplotlib import pyplot

            pyplot.close(self)
