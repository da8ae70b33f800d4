"""Internal: formulas, labels, validation, results and plots behind the ``jaxnsts`` names."""
