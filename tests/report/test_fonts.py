"""Text that the default font lacks."""

from qlest.report.fonts import DEFAULT, families_for


def test_another_font_is_found_or_the_lack_is_told(caplog):
    assert families_for("Kjær, Сезе, α") == [DEFAULT]
    assert len(families_for("rate \U0001d4d0")) == 2  # in the STIX fonts that come with matplotlib
    assert not caplog.messages
    families_for("rate \U00018b00")  # Khitan
    assert "shows boxes" in caplog.text
