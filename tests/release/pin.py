"""Writes stored/. Run it only on the released code, never on later code.

Copy this folder into a checkout of 024693f, and run ``python -m tests.release.pin`` there.
"""

import inspect
import json
import shutil

import numpy as np

import pymc_scr as scr
from tests.release import programs
from tests.release.programs import STORED


def write(name, values):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in values.items())
    (STORED / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


def signature(value):
    try:
        parameters = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters
    ]


def simulate(name):
    layout, cells = programs.LAYOUTS[name](), programs.habitat()
    rate = {"search": 3e-5, "exclusive": 5e-5, "binomial": 0.15}.get(name, 0.4)
    truth = {"density": 40, "lambda0": rate, "sigma": 60, "occasions": 4, "random_seed": 1}
    if name == "sessions":
        survey = scr.simulate_open(
            layout, cells, times=[0, 1, 3], survival=0.8, dispersal=30, **truth
        )
    else:
        survey = scr.simulate(layout, cells, **truth)
    table = survey.table.round(2)
    number = table["individual"].astype(int)
    sex = np.where(number % 2, "F", "M")
    table["sex"] = sex if name == "sessions" else np.where(number % 5, sex, None)
    table.to_csv(STORED / f"{name}.csv", index=False)


def density(build, rng):
    model = build()
    point = model.initial_point(random_seed=1)
    for value in model.continuous_value_vars:
        if value.name not in ("centres", "s"):
            point[value.name] = point[value.name] + rng.uniform(-0.2, 0.2, point[value.name].shape)
    found = programs.density_and_gradient(model, point)
    assert np.isfinite(found["logp"])
    return {"point": {name: x.tolist() for name, x in point.items()}} | found


def fit(name):
    model = programs.MODELS[name]()
    idata = scr.sample(model, 6, chains=2, cores=1, random_seed=1, progressbar=False)
    for group in idata.children.values():
        for variable in group.data_vars.values():
            variable.encoding.update({"zlib": True} if variable.size > 500 else {})
    idata.to_netcdf(STORED / f"{name}.nc")
    return programs.answers(idata, model)


if __name__ == "__main__":
    write("names.json", {name: signature(x) for name, x in programs.public_names().items()})
    for name in programs.LAYOUTS:
        simulate(name)
    rng = np.random.default_rng(1)
    write("densities.json", {name: density(each, rng) for name, each in programs.MODELS.items()})
    write("answers.json", {name: fit(name) for name in programs.FITS})
    shutil.rmtree(STORED / "study", ignore_errors=True)
    scr.study(programs.scenarios(), 2, folder=STORED / "study", workers=1, progressbar=False)
    (STORED / "study" / ".lock").unlink(missing_ok=True)
