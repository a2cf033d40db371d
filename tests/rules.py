"""`Polar` held to one of its two rules, whichever it would choose."""

import dataclasses


def by(rule, model):
    sampling = model.sampling
    if rule == "rings":
        sampling = sampling._replace(chords=None)
    else:
        assert sampling.chords is not None
        sampling = sampling._replace(pupil=sampling.pupil._replace(azimuths=10**12))
    return model._with_plan(dataclasses.replace(model._plan, sampling=sampling))
