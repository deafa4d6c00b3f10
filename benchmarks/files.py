"""Grid every public sample with no options but its columns, and check its count of rows.

python benchmarks/files.py [FOLDER]   keeps the grids and their pictures there
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import cases
from watching import COMMAND

# The rows that each file is known to have, and the options that it needs.
SAMPLES = {
    "surveys/britain-magnetic.csv.xz": (541_508, "--values total_field_anomaly_nt"),
    "surveys/ign-farmland.laz": (697_721, ""),
    "surveys/ign-farmland.laz, ground": (683_023, "--classes 2"),
    "surveys/baja-bathymetry.csv.xz": (82_970, ""),
    "surveys/albatite_SD_points.csv.xz": (35_801, ""),
    "surveys/california-gps.csv.xz": (2_458, "--values velocity_north,velocity_east,velocity_up"),
    "surveys/south-africa-gravity.ast.xz": (14_559, "--coords 2,1 --values 4"),
    "surveys/wisconsin-magnetic.csv.xz": (6_785, "--values RMF"),
    "surveys/texas-wind.csv": (186, "--values air_temperature_c"),
    "formats/gmt-tracks_09.txt": (9_282, ""),
    "formats/gmt-c2308.txt": (10_178, "--coords 1,2 --values 4"),
    "formats/gmt-wus_gps_final.txt": (3_168, "--coords 1,2 --values 3,4"),
    "formats/geosoft-EastVicTest.xyz": (6_618, "--coords MGA-X,MGA-Y --values DEM"),
    "formats/geoeas-jura-prediction.dat": (259, "--values Cd"),
    "formats/geoeas-jura-validation.dat": (100, "--values Cd"),
}


def grids_rightly(sample: str, folder: Path) -> bool:
    (rows, options), source = SAMPLES[sample], cases.DATA / sample.partition(",")[0]
    output, started = folder / source.name.partition(".")[0], time.perf_counter()
    line = [*COMMAND, "grid", source, *options.split(), "--json", "--quiet", "--overwrite"]
    line += ["-o", f"{output}.nc", "--plot", f"{output}.png"]
    finished = subprocess.run(line, stdout=subprocess.PIPE)
    report = {} if finished.returncode else json.loads(finished.stdout)
    keys = "points_read", "points_used", "iterations", "residual", "seconds"
    facts = ", ".join(f"{key} {report[key]:.6g}" for key in keys if report)
    print(f"{sample}: {time.perf_counter() - started:.1f} s; {facts}", flush=True)
    return report.get("points_read") == rows


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(sys.argv[1] if sys.argv[1:] else scratch)
        wrong = [sample for sample in SAMPLES if not grids_rightly(sample, folder)]
    sys.exit(f"Failed, or with other counts: {', '.join(wrong)}" if wrong else 0)
