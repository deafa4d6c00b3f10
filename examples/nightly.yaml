# Grids each day's rain gauges at two in the morning:
#
#   rbfdask serve --root data &
#   rbfdask schedules add examples/nightly.yaml --cron "0 2 * * *" --timezone Europe/Oslo --root data
kind: grid
inputs: ["gauges/{date}/*.csv"]
values: rain_mm
nodata: -9999
smoothing: auto
limits: [0, null]
grid:
  bounds: [4, 13, 57, 65]
  spacing: 0.05
  mask_distance: 0.5
output: "maps/rain-{date}.nc"
plot: "maps/rain-{date}.png"
