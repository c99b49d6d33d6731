"""Draws the sleep example's results into site_load.png.

python -m scripts.maintenance.site_load_picture
"""

from scripts.examples.sleep import DEMANDS, MBIT_PER_DEMAND, means, run
from torch_qmimo.experiments.pictures.style import Format, method_look, picture

LOOKS = [method_look(name) for name in ("qmrt", "qgpi-sem", "qrzf", "min-power")]


def plot(found, demands=DEMANDS):
    designs, count = means(found)
    title = f"The station of TR 38.864 with 8 users and a period of 20 ms: means of {count} channels"
    with picture(Format("page"), 2.6, title) as figure:
        for index, (axes, label) in enumerate(
            zip(figure.subplots(1, 2), ("Mean watts", "Duty"), strict=True)
        ):
            for look, (name, figures) in zip(LOOKS, designs.items(), strict=True):
                axes.plot([MBIT_PER_DEMAND * x for x in demands], figures[index], label=name, **look)
            axes.set(xlabel="Each user's demand (Mbit/s)", ylabel=label, ylim=(0, None))
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


if __name__ == "__main__":
    found = run()
    print(means(found))
    plot(found).savefig("site_load.png")
