"""Writes this folder's synthetic site, wells and workbook: s = 0.75 and k = 120, with 5% noise."""

import json
import tomllib
from datetime import timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
from pyproj import Transformer

import fracopt

HERE = Path(__file__).resolve().parent
FENCE = [(0, 20), (180, -15), (390, 30), (420, 190), (300, 310), (60, 280), (0, 20)]
POND = [(270, 170), (265, 215), (310, 230), (335, 195), (310, 160), (270, 170)]
WELLS = [
    (185, 150),
    (110, 95),
    (150, 215),
    (235, 100),
    (60, 200),
    (330, 90),
    (240, 255),
    (375, 180),
]
DAYS, DETECTION_LIMIT = [1, 2, 4, 7, 10, 14, 21, 28, 35, 42], 0.1


def degrees(metres: list[tuple[int, int]]) -> list[list[float]]:
    x, y = (np.array(metres) + np.array([512000, 5403000])).T
    found = Transformer.from_crs(32632, 4326, always_xy=True).transform(x, y)
    return np.column_stack(found).round(7).tolist()


def main() -> None:
    site = {"type": "Polygon", "coordinates": [degrees(FENCE), degrees(POND)]}
    (HERE / "site.geojson").write_text(json.dumps(site) + "\n")
    wells = pd.DataFrame(degrees(WELLS), columns=["lon", "lat"])
    wells.insert(0, "well", [f"MW-{number}" for number in range(1, len(WELLS) + 1)])
    wells.to_csv(HERE / "wells.csv", index=False)

    case, random = tomllib.loads((HERE / "tracer.toml").read_text()), np.random.default_rng(1)
    visits = [
        (well, case["time"]["start"] + timedelta(days=day, minutes=60 + 25 * place))
        for day in DAYS
        for place, well in enumerate(wells["well"])
    ]
    del case["sensors"], case["fit"], case["time"]["steps"]
    case["mesh"] |= {"outline": HERE / "site.geojson", "size": 3}
    case["parameters"]["k"], case["equation"]["s"], case["time"]["tolerance"] = 120, 0.75, 1e-4
    case["probes"] = {"file": pd.DataFrame(visits, columns=["well", "date"]), "locations": wells}
    truth = fracopt.solve_case(case | {"solver": {"estimate": False}}).probes["model"]

    book = openpyxl.Workbook()
    book.active.title = "Cover"
    book.active.append(["Tracer test, May 2024. These readings are synthetic."])
    sheet = book.create_sheet("Results")
    sheet.append(["Well", "Date", "Time", "Substance", "Result (mg/L)"])
    for (well, when), value in zip(visits, truth, strict=True):
        found = float(f"{value * random.normal(1, 0.05):.3g}")
        bromide = found if found >= DETECTION_LIMIT else f"<{DETECTION_LIMIT}"
        for result in (["bromide", bromide], ["chloride", round(random.normal(31, 2), 1)]):
            sheet.append([well, when.date(), when.time(), *result])
    book.save(HERE / "lab.xlsx")


if __name__ == "__main__":
    main()
