"""What makes a fit repeatable: its own random numbers, and the call that gives it again."""

from collections.abc import Mapping
from typing import Any

from pooled_bayes.model.specification import Specification
from pooled_bayes.report.reproduction import Code, defaults_of, priors_code, written


def identity(spec: Specification) -> tuple[Any, ...]:
    """What tells this fit's random numbers from those of another with the same seed."""
    pools, terms = spec.pools, sorted(spec.settings["expanded"]["mean"])
    model = f"{pools.names['response']} ~ {terms}, {spec.family.name}, {pools.n_people} people"
    return model, pools.pool_value, pools.pool_size


def usual_tuning(spec: Specification) -> dict[str, Any]:
    """The sampler's defaults. The posterior is nearly standard normal in its coordinates, so it
    adapts soon. With a pooled exposure each gradient is dear, and a higher target doubles them."""
    return {"tune": 400, "target_accept": 0.8 if spec.exposure else 0.9}


def model_call(model: Any, spec: Specification, options: Mapping[str, Any]) -> str:
    """Python that gives the fit with these `options` again. `model` is the class that states it."""
    stored = spec.settings
    given = {**stored, **stored["layout"], **stored["reading"], **stored.get("design", {})}
    if pooled := stored.get("exposure"):
        given |= {"exposure": pooled["formula"], "exposure_family": pooled["family"]}
        given |= {"dispersion": pooled["dispersion"], **pooled["reading"]}
    given["priors"] = priors_code(spec.priors, spec.usual_priors)
    arguments = [given.pop("formula"), Code("data")]
    lines = [
        "# data: the table or the file. Add any options that reading it needs.",
        written("model = pb.Model", defaults_of(model) | {"date_order": None}, arguments, given),
    ]
    if options["inference"] == "pymc":
        lines += ["# trace: your draws of model.build().", "fit = model.result(trace)"]
        return "\n".join(lines)
    sampling = {**options, "latent": "sampled" if options["latent"] == "sampled" else "auto"}
    sampling |= {key: None for key, usual in usual_tuning(spec).items() if options[key] == usual}
    if options["inference"] == "nuts":  # left out, it might be halved
        sampling["tune"] = options["tune"]
    return "\n".join([*lines, written("fit = model.fit", defaults_of(model.fit), [], sampling)])
