"""The names that programs and saved workflows use. `python interface.py` prints them, to record a release."""

import dataclasses
import inspect
import json


def parameters(function):
    """In order, with their defaults."""
    signature = inspect.signature(function).parameters.values()
    return [str(parameter.replace(annotation=parameter.empty)) for parameter in signature]


def public_names():
    import cryomaxcut
    from cryomaxcut import cli
    from cryomaxcut.report.html import report_html
    from cryomaxcut.report.results import Results
    from cryomaxcut.simulate import Recipe, simulate, simulate_files
    from cryomaxcut.simulation.particles import Simulation
    from cryomaxcut.simulation.phantom import phantom_states
    from cryomaxcut_plugin import protocols

    callables = [cryomaxcut.classify, cryomaxcut.Options, cli.main, phantom_states, Recipe, Simulation]
    callables += [cryomaxcut.apply, cryomaxcut.select]
    callables += [report_html, Results, Results.load, simulate, simulate_files]
    names = {
        "cryomaxcut": sorted(cryomaxcut.__all__),
        "Results": [name for name in dir(Results) if name[0] != "_"] + [f.name for f in dataclasses.fields(Results)],
    }
    for name, parser in cli.build_parser()._subparsers._group_actions[0].choices.items():
        names[f"cryomaxcut {name}"] = [flag for action in parser._actions for flag in action.option_strings]
    for name in ("ProtMaxCutClassify3D", "ProtMaxCutCompare", "ProtMaxCutSimulate"):
        protocol = getattr(protocols, name)()
        own = [(key, param) for key, param in protocol._definition.iterAllParams() if hasattr(param, "paramClass")]
        own = [(key, param) for key, param in own if key not in protocol.__class__.__mro__[1]()._definition._paramsDict]
        names[name] = [f"{key}: {type(param).__name__}" for key, param in own]
        names[f"{name} outputs"] = [
            f"{key}: {out.value.__name__}" for key, out in protocol._possibleOutputs.__members__.items()
        ]
    return {"signatures": {item.__qualname__: parameters(item) for item in callables}, "names": names}


if __name__ == "__main__":
    print(json.dumps(public_names(), indent=1))
