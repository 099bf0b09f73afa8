"""What most notebooks load before their own work starts. `notebook_runner` forks from here."""

import gc
from importlib import import_module

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

gc.set_threshold(50_000)  # As in conftest.py.

for name in (
    *("bayessid_nb", "hypothesis.strategies", "IPython.core.interactiveshell", "joblib"),
    *("matplotlib.pyplot", "numpy.testing", "pandas", "pytest", "scipy.signal", "scipy.stats"),
):
    import_module(name)

# The first figure loads the fonts and builds the parser of formulas.
figure = Figure(layout="constrained")
figure.subplots().semilogy([1, 100])
FigureCanvasAgg(figure).draw()

# Otherwise each fork's collector walks all these objects, and so copies their memory.
gc.freeze()
