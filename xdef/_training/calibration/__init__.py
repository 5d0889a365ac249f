"""Calibrates a model's perturbers for one forecaster, with no gradients.

`calibrate` runs the other modules in turn:

1. `schedule` shares the budget of forecaster steps, and the calibration `days`, among the parts.
2. `errors` measures the forecaster's one-step errors, which are the noise. Their `spectra` shape
   the subgrid noise.
3. `refinement` adjusts a few shared settings by `trials`, which are small ensemble forecasts.
4. `precipitation` fits the scatter that rain gets at the output.
5. `report` runs the finished model, and measures its skill.
"""
