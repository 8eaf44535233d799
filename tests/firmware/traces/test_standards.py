"""Green Button XML and NEM12."""

import pytest

from tests.firmware.traces.rig import only, read, refusal, totals

JULY = 1719806400  # 2024-07-01 00:00 in New York
NEW_YORK = (
    "<e:LocalTimeParameters><e:dstEndRule>B40E2000</e:dstEndRule><e:dstOffset>3600</e:dstOffset>"
    "<e:dstStartRule>360E2000</e:dstStartRule><e:tzOffset>-18000</e:tzOffset></e:LocalTimeParameters>"
)


def entry(address, content, related=""):
    links = f'<link rel="self" href="{address}"/><link rel="related" href="{related}"/>'
    return f"<entry>{links}<content>{content}</content></entry>"


def stream(number, readings, **kind):
    """The type comes last, so only the links tie it to its readings."""
    fields = "".join(f"<e:{tag}>{value}</e:{tag}>" for tag, value in ({"uom": 72} | kind).items())
    block = "".join(
        f"<e:IntervalReading><e:timePeriod><e:duration>{seconds}</e:duration><e:start>{start}"
        f"</e:start></e:timePeriod><e:value>{value}</e:value></e:IntervalReading>"
        for start, seconds, value in readings
    )
    return (
        entry(f"/MeterReading/{number}", "<e:MeterReading/>", f"/ReadingType/{number}")
        + entry(
            f"/MeterReading/{number}/IntervalBlock/1", f"<e:IntervalBlock>{block}</e:IntervalBlock>"
        )
        + entry(f"/ReadingType/{number}", f"<e:ReadingType>{fields}</e:ReadingType>")
    )


def feed(*parts):
    spaces = 'xmlns="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi"'
    return f"<feed {spaces}>{entry('/time', NEW_YORK)}{''.join(parts)}</feed>"


def hourly(*values, start=JULY):
    return [(start + 3600 * hour, 3600, value) for hour, value in enumerate(values)]


def test_each_stream_has_its_own_direction_scale_and_commodity(tmp_path):
    text = feed(
        stream(1, hourly(500, 300), flowDirection=1),
        stream(10, hourly(2_000_000, 1_000_000), flowDirection=19, powerOfTenMultiplier=-3),
        stream(2, hourly(4, 2), commodity=7),
    )
    summary = read(tmp_path, text)
    assert totals(summary) == {"import": 0.8, "export": 3}
    assert len(summary.other_columns) == 1


@pytest.mark.parametrize(
    ("start", "shown"),
    [
        (JULY, "2024-07-01T00:00:00-04:00"),
        (1710050400, "2024-03-10T01:00:00-05:00"),
        (1710054000, "2024-03-10T03:00:00-04:00"),
        (1730613600, "2024-11-03T01:00:00-05:00"),
    ],
)
def test_the_feed_s_own_daylight_saving_rules_apply(tmp_path, start, shown):
    assert only(read(tmp_path, feed(stream(1, hourly(5, 3, start=start))))).start == shown


def test_a_daily_total_among_hourly_readings_is_not_counted_twice(tmp_path):
    readings = [(JULY, 86400, 4800), *hourly(*[300, 100] * 12)]
    assert only(read(tmp_path, feed(stream(1, readings)))).kwh == 4.8


@pytest.mark.parametrize(
    ("values", "kwh"), [((7e6, 7e6 + 400, 7e6 + 900), 0.9), ((400, 100, 200), 0.7)]
)
def test_a_register_is_a_counter_only_if_its_values_agree(tmp_path, values, kwh):
    assert (
        only(read(tmp_path, feed(stream(1, hourly(*values), accumulationBehaviour=1)))).kwh == kwh
    )


def test_xml_entities_are_never_expanded(tmp_path):
    text = '<!DOCTYPE feed [<!ENTITY five "5">]>' + feed(stream(1, hourly("&five;", 3)))
    assert "entities" in refusal(tmp_path, text)


def day(date, value, count=48, quality="A"):
    return f"300,{date},{f'{value},' * count}{quality},,,20240101000000,\n"


def details(meter="NMI1", suffix="E1", unit="KWH", minutes=30):
    return f"200,{meter},E1B1,1,{suffix},N1,SERIAL,{unit},{minutes},\n"


def test_nem12_streams_units_and_changing_intervals(tmp_path):
    summary = read(
        tmp_path,
        "100,NEM12,202401010000,A,B\n"
        + (details() + day(20240101, 0.5))
        + (details(unit="Wh", minutes=5) + day(20240102, 100, 288))
        + (details(suffix="Q1", unit="KVARH") + day(20240101, 9))
        + (details("NMI2", "B1") + day(20240101, 1) + "500,O,S01,20240102000000,\n900"),
    )
    assert totals(summary) == {"NMI1 E1": 52.8, "NMI2 B1": 48}
    assert summary.other_columns == ["NMI1 Q1"]
    assert summary.channels[0].end == "2024-01-03T00:00:00+10:00"


def test_nem12_null_data_is_a_gap_and_a_resent_day_replaces_the_first(tmp_path):
    variable = day(20240102, 1, quality="V") + "400,1,40,A,,\n400,41,44,N,,\n400,45,48,S14,,\n"
    summary = read(tmp_path, details() + day(20240101, 9) + variable + day(20240101, 0.5))
    assert (only(summary).kwh, only(summary).gap_s) == (24 + 44, 7200)
    assert "4 readings estimated" in summary.notes[0]


@pytest.mark.parametrize("count", [47, 49, 96])
def test_a_nem12_day_of_the_wrong_length_is_refused(tmp_path, count):
    assert "line 2: a day of 30-minute" in refusal(tmp_path, details() + day(20240101, 1, count))
