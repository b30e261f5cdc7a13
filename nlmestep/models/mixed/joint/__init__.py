"""The joint density of a mixed model's data and etas, for a sampler.

Centred etas suit a subject with rich data, and non-centred ones a subject with few. Here each subject gets
its own blend, direction by direction. If its log-likelihood were bᵀη − ½ηᵀHη, its etas would be normal with
precision A = H + Ω⁻¹ = RRᵀ, given the data and the parameters. So the sampler moves w, where

    η = A⁻¹b + R⁻ᵀw

With H = 0 this is the non-centred form, and with a large H the centred one. A poor b or H costs time but no
accuracy, since the true likelihood and the exact Jacobian are used. `quadratics.py` finds b and H,
`kernels.py` holds the map and its derivatives, and `density.py` calls them around the model's own kernel.
"""
