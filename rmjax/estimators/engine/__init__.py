"""The engine of `rmjax.estimate`: learn, replicate, figures, report."""
