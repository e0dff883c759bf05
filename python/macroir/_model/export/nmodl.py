"""Writes a channel in NMODL, as a point process for NEURON."""

import re
import textwrap
from collections.abc import Iterable, Mapping

from ... import _units as units
from ..._errors import InputError, warn
from ..compiled import CompiledModel
from .equations import Equations, Language, number, remark

# These are the words of this exporter, of NMODL and of NEURON. A variable becomes a macro in the C++ that
# NEURON generates, so the words of that code are here too.
_RESERVED = """
    AFTER ARTIFICIAL_CELL ASSIGNED BBCOREPOINTER BEFORE BREAKPOINT BY CHARGE COMMENT COMPARTMENT CONDUCTANCE
    CONSERVE CONSTANT CONSTRUCTOR DEFINE DEL DEL2 DEPEND DERIVATIVE DESTRUCTOR DISCRETE Datum
    ELECTRODE_CURRENT ELSE ENDCOMMENT ENDVERBATIM EQUATION EXTERNAL FARADAY FIRST FOR_NETCONS FROM FUNCTION
    FUNCTION_TABLE GLOBAL IF INCLUDE INDEPENDENT INITIAL INT KINETIC LAG LAST LINEAR LOCAL
    LONGITUDINAL_DIFFUSION MATCH METHOD MUTEXLOCK MUTEXUNLOCK NET_RECEIVE NEURON NONLINEAR NONSPECIFIC_CURRENT
    NULL Node Object PARAMETER PARTIAL PI PLOT POINTER POINT_PROCESS PROCEDURE PROTECT Prop RANDOM RANGE READ
    REPRESENTS RESET SENS SOLVE SOLVEFOR START STATE STEADYSTATE STEP SUFFIX SWEEP Symbol TABLE THREADSAFE
    TITLE TO UNITS UNITSOFF UNITSON USEION VALENCE VERBATIM VS WATCH WHILE WITH WRITE acos after_cvode and
    area asin assert at_time atan atan2 auto b_flux baseattr bitand bitor bool boundary break cache case catch
    ceil celcius celsius char class cnexp compl const constexpr container continue cos cosh cvode_t cvode_t_v
    data default defined deflate delete delta_t derivimplicit derivs diam do double dt else enum erf error
    euler exp expfit explicit export exprand exprel extern f_flux fabs factorial false field first_time flag
    float floor fmod for force fpfield friend gauss get get_loc get_segment getarg gind goto harmonic has_loc
    hh hname hocobjptr hyperbol i if initmodel inline int invert j0 kinetics legendre loc log log10 long mM mV
    maximum mechanism mechtype minimum modelname ms nA namespace net_event net_move net_send neuron new newton
    nil node_d node_rhs normrand not nullptr operator or pas perpulse perstep poisrand poisson pow printf
    private protected prterr public pulse pval ramp random_negexp random_normal random_uniform rates register
    resize return revhyperbol revsawtooth revsigmoid romberg runge same sawtooth schedule scop_random
    secondorder set_seed setseed short sigmoid signed simeq sin sinh size_t sizeof sparse spline sqrt
    squarewave start state_discontinuity static std step stepforce struct switch t tan tanh template terminal
    this threshold throw true try typedef typename union unsigned usetable using v vector virtual void
    volatile while xor y0
"""
_LANGUAGE = Language(
    reserved=frozenset(_RESERVED.split()),
    functions={"abs": "fabs({0})", "min": "minimum({0}, {1})", "max": "maximum({0}, {1})"},
    quantity="{} ({})",
    voltage="v",
    # NMODL takes X0 for the initial value of a state X, and DX for its derivative.
    with_state=lambda name: (f"{name}0", f"D{name}"),
)
_FUNCTIONS = {
    "exprel": ("x", "if (fabs(x) < 1e-5) { exprel = 1 + x / 2 } else { exprel = (exp(x) - 1) / x }"),
    "minimum": ("x, y", "if (x < y) { minimum = x } else { minimum = y }"),
    "maximum": ("x, y", "if (x > y) { maximum = x } else { maximum = y }"),
}
# NEURON cannot read very long lines. A statement with a comment is short, and must not be broken.
_WRAPPER = textwrap.TextWrapper(110, 4 * " ", 8 * " ", break_long_words=False, break_on_hyphens=False)


def text(model: CompiledModel, stem: str, holding: Mapping[str, float | str] | None) -> str:
    """Return a point process whose current `i` is that of all the channels."""
    if units.kind(model.units["current"]) != "current":
        raise InputError(
            f"the model's current is a density ({model.units['current']}), and NEURON needs it in nA; "
            "multiply [currents] by the cell's capacitance, and change [units] to match"
        )
    equations = Equations(model, stem, holding, _LANGUAGE)
    if not re.fullmatch(r"\w+", stem, re.ASCII):
        warn("mod-file-name", f"NEURON cannot compile a file with this name; call it {equations.name}.mod")
    scheme, states, rates = equations.scheme, equations.states, dict(equations.rates.values())
    dropped = [states[index] for index in scheme.dropped]
    settings = [f"{name} = {equations.quantity(level, unit)}" for name, level, unit in equations.inputs]
    settings += [f"{n} = {number(p.value)}{remark(':', p.unit)}" for n, p in equations.parameters.items()]
    visible = ", ".join(["i", *(ligand.name for ligand in equations.inputs), *equations.parameters])
    levels, weighted = equations.current("nA")
    assigned = ["v (mV)", *(f"{name} (nA)" for name in ("i", *levels)), *(f"{name} (/ms)" for name in rates)]
    assigned += equations.definitions()

    def assignments(registers: Iterable[int], results: dict[str, str]) -> list[str]:
        return [f"{name} = {value}" for name, value in (equations.definitions(registers) | results).items()]

    if len(scheme.occupancy):
        fractions = dict(zip(states, map(equations.text, scheme.occupancy), strict=True))
        initial = assignments(scheme.occupancy, fractions)
    else:
        equations.occupancy()  # This refuses a scheme whose equilibrium is not unique.
        # This is one implicit step of 1e9 ms. A second lets processes that take hours settle too.
        initial = 2 * ["SOLVE kinetics STEADYSTATE sparse"]
    procedure = assignments(scheme.transitions[:, 2], rates)
    if dropped:
        # While the equilibrium is found, nothing enters the states that it leaves out.
        initial, assigned = ["start = 1", *initial, "start = 0"], [*assigned, "start"]
        closed = [f"{name} = 0" for (_, target), (name, _) in equations.rates.items() if target in dropped]
        procedure += [f"if (start) {{ {' '.join(closed)} }}"]
    # CONSERVE replaces the equation of the last state in its sum, which must take part in the equilibrium.
    conserved = " + ".join(sorted(states, key=lambda state: state not in dropped))
    current = assignments(equations.current_registers, levels | {"i": weighted})
    blocks = {
        "NEURON": [f"POINT_PROCESS {equations.name}", "NONSPECIFIC_CURRENT i", f"RANGE {visible}"],
        "UNITS": ["(mV) = (millivolt)", "(nA) = (nanoamp)", "(mM) = (milli/liter)"],
        "PARAMETER": settings,
        "ASSIGNED": assigned,
        "STATE": [" ".join(states)],
        "INITIAL": initial,
        "BREAKPOINT": ["SOLVE kinetics METHOD sparse", *current],
        "KINETIC kinetics": ["rates()", *_reactions(equations), f"CONSERVE {conserved} = 1"],
        "PROCEDURE rates()": procedure,
    }
    used = " ".join([*initial, *current, *procedure])
    for function, (arguments, body) in _FUNCTIONS.items():
        if f"{function}(" in used:
            blocks[f"FUNCTION {function}({arguments})"] = [body]
    lines = equations.header(":")
    for head, statements in blocks.items():
        lines += ["", f"{head} {{", *(f"    {s}" if ":" in s else _WRAPPER.fill(s) for s in statements), "}"]
    return "\n".join([*lines, ""])


def _reactions(equations: Equations) -> list[str]:
    """A line for each pair of states that a transition joins."""
    names = {ends: name for ends, (name, _) in equations.rates.items()}
    pairs = {frozenset(ends): ends for ends in reversed(names)}
    return [
        f"~ {a} <-> {b} ({names[a, b]}, {names.get((b, a), '0 (/ms)')})" for a, b in reversed(pairs.values())
    ]
