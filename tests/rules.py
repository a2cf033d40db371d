"""`Polar` held to one of its two rules, whichever it would choose."""

import copy


def by(rule, model):
    sampling = model.sampling
    if rule == "rings":
        sampling = sampling._replace(chords=None)
    else:
        assert sampling.chords is not None
        sampling = sampling._replace(pupil=sampling.pupil._replace(azimuths=10**12))
    model = copy.copy(model)
    object.__setattr__(model, "sampling", sampling)
    return model
