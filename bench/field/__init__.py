"""Problems of the size that users bring, each beside the specialist that they would pick."""

from bench.field import insurance, matrices, portfolios, regression, signals, text

CASES = {
    build.__name__: build
    for build in (
        *(text.rare_features, text.text_lasso, text.text_logistic),
        *(regression.tall_lasso, regression.tall_logistic, regression.multinomial),
        *(regression.wide_elastic_net, regression.group_lasso, regression.quantile),
        *(regression.svm, regression.huber, regression.minimax),
        *(insurance.claims, insurance.pure_premium, insurance.sparse_premium, insurance.severity),
        *(portfolios.cvar, portfolios.long_short, portfolios.tracking_limit),
        *(portfolios.many_limits, portfolios.entropy_pooling),
        *(signals.index_trend, signals.long_trend, signals.nnls, signals.graph_variation),
        *(signals.deblur, signals.inpainting, signals.photon_deblur),
        *(matrices.graphical_lasso, matrices.robust_pca, matrices.nearest_correlation),
        matrices.completion,
    )
}
