import numpy as np
import pytest
from pvlib import pvsystem

from hal_sim.physics.diode import BYPASS_DROP_V, ParallelCurve
from hal_sim.physics.panel import DEFAULT_MODULE, cec_module
from tests.support import fairsun, fairsun_json

EXTREMES = ["Sharp_NA_V115H1", "Dow_Chemical_DPS_10_1000", "Canadian_Solar_Inc__CS3U_380MB_AG"]
PARAMETERS = ["alpha_sc", "a_ref", "I_L_ref", "I_o_ref", "R_sh_ref", "R_s", "Adjust"]


@pytest.fixture(scope="module")
def table():
    return pvsystem.retrieve_sam("CECMod")


def reference(table, name, irradiance_w_m2, cell_c):
    return pvsystem.calcparams_cec(irradiance_w_m2, cell_c, *table[name][PARAMETERS].astype(float))


@pytest.mark.parametrize(("irradiance_w_m2", "cell_c"), [(1000, 25), (1300, -20), (5, 70)])
def test_curves_agree_with_pvlib(table, irradiance_w_m2, cell_c):
    for name in [*EXTREMES, *table.columns[::700]]:
        theirs = reference(table, name, irradiance_w_m2, cell_c)
        curve = cec_module(name).curve(irradiance_w_m2, cell_c)
        volts = np.linspace(0, curve.open_circuit_v, 40)
        amps = pvsystem.i_from_v(volts, *theirs)
        assert [curve.amps(v) for v in volts] == pytest.approx(amps, abs=1e-5 * amps[0]), name
        assert amps[-1] == pytest.approx(0, abs=1e-5 * amps[0])
        assert curve.peak[0] == pytest.approx(pvsystem.max_power_point(*theirs)["p_mp"], rel=1e-5)


@pytest.mark.parametrize("name", EXTREMES)
@pytest.mark.parametrize("shade", [(0.7, 0, 0), (0.9, 0.4, 0), (0.02, 0.01, 0), (0.99, 0.99, 0)])
def test_shaded_curves_agree_with_pvlib_substrings_in_series(table, name, shade):
    curve = cec_module(name).curve(900, 40, shade)
    amps = np.linspace(0, curve.amps(0), 4000)
    substrings = [
        pvsystem.v_from_i(amps, *reference(table, name, 900 * (1 - s), 40)) for s in shade
    ]
    volts = sum(np.maximum(each / 3, -BYPASS_DROP_V) for each in substrings)
    assert [curve.amps(v) for v in volts[::40]] == pytest.approx(amps[::40], abs=1e-3 * amps[-1])
    assert curve.peak[0] == pytest.approx(max(volts * amps), rel=1e-3)


def test_panels_in_parallel_share_one_voltage():
    sunny, shaded = DEFAULT_MODULE.curve(1000), DEFAULT_MODULE.curve(1000, 25, (0.9, 0.9, 0))
    curve = ParallelCurve({sunny: 1, shaded: 4})
    assert shaded.open_circuit_v < curve.open_circuit_v < sunny.open_circuit_v
    watts = [v * (sunny.amps(v) + 4 * shaded.amps(v)) for v in np.linspace(0, 38, 2000)]
    assert curve.peak[0] == pytest.approx(max(watts), rel=1e-4)


@pytest.mark.parametrize("irradiance_w_m2", [0, -2.5])
@pytest.mark.parametrize("shade", [(), (1, 0, 0), (1, 1, 1)])
def test_darkness_gives_nothing(irradiance_w_m2, shade):
    curve = DEFAULT_MODULE.curve(irradiance_w_m2, 10, shade)
    assert (curve.open_circuit_v, curve.peak[0]) == pytest.approx((0, 0), abs=0.01)


def test_the_curve_command_gives_the_simulated_panel(table, tmp_path):
    options = ["--irradiance-w-m2", 600, "--cell-c", 50, "--plots", tmp_path]
    curve = fairsun_json("study", "curve", "--module", EXTREMES[2], *options)
    amps = pvsystem.i_from_v(np.array(curve["volts"]), *reference(table, EXTREMES[2], 600, 50))
    assert curve["amps"] == pytest.approx(amps, abs=1e-4)
    assert (tmp_path / "curve.png").exists()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--module", "sharp NA-V115H1"], "Did you mean `Sharp_NA_V115H1`"),
        (["--module", "qqq"], "No CEC module"),
        (["--cell-c", "nan"], "--cell-c"),
        (["--irradiance-w-m2", "-1"], "--irradiance-w-m2"),
    ],
)
def test_bad_input_gets_a_clear_error(options, words):
    result = fairsun("study", "curve", *options)
    assert result.exit_code != 0
    assert words in result.output
