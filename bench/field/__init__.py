"""Problems of the size that users bring, each beside the specialist that they would pick."""

from bench.field import matrices, portfolios, regression, signals, text
from bench.field.case import Build


def _by_name(*builds: Build) -> dict[str, Build]:
    return {build.__name__: build for build in builds}


FIRST = _by_name(
    *(text.rare_features, text.text_lasso, text.text_logistic),
    *(regression.tall_lasso, regression.tall_logistic, regression.claims),
    *(regression.quantile, regression.svm),
    *(portfolios.cvar, portfolios.long_short, portfolios.tracking_limit),
    *(signals.index_trend, signals.long_trend, matrices.graphical_lasso, matrices.robust_pca),
    *(signals.deblur, signals.nnls, portfolios.many_limits, regression.multinomial),
)
MORE = _by_name(
    *(regression.wide_elastic_net, regression.group_lasso, regression.huber, regression.minimax),
    *(portfolios.entropy_pooling, matrices.nearest_correlation, matrices.completion),
    *(signals.graph_variation, signals.inpainting, signals.photon_deblur),
)
