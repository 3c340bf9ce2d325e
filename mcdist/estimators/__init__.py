"""From a model's outputs to summaries, and from summaries to estimates and warnings, for independent units.

plan.py                 `Plan` and `Evidence`, which is all that an estimator is told
columns.py              the columns that are summarised, with events, weights and baselines applied
estimand.py             what is estimated: a smooth function of the means of some columns
residuals.py            the pilot that fixes the coefficients of the residuals, for the diagnostics
collectors.py           from chunks to the parts of a summary: the hot path
distributions.py        the sketches from which quantiles and histograms come
extremes.py             the numbers of the lowest and the highest samples
summary_builder.py      a chunk's moments, and merging the parts along the tree, for every method
pooling.py              adding up the summaries of one or several seeds
estimation.py           the estimates, and which interval each one gets
post_stratification.py  the estimate under `strata`
allowance.py            widening an interval for samples that the run may have missed
design_effect.py        error bars for a model whose rows depend on each other
tallies.py              skipped failures, and the rarer labels of a text output
warnings.py             the diagnostics of an estimate, and its warnings
"""
