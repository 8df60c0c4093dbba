"""One model of the error: along any line, f is a polynomial with falling terms, plus noise.

A difference over a radius h then errs by σ/h from noise, and by chᵖ from truncation. `check` tests
the model on a few more points, by the formulas of `line`. Where that fails, `find_steps` measures
σ, and searches for the radius that balances the two terms. `verdict` says what may still be off,
and why. `policy` has the two ways to pay for all that. `warm_start` begins from the `StepState` of
an earlier call, and `calibration` runs the same search to its end.

Values come from an `Evaluator`, mostly through `Probing`, which holds one together with the point.
"""
