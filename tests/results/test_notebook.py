from xml.etree import ElementTree

from fem_epi.results.notebook import html_table


def test_names_stay_text():
    name = "<script>a & b</script>"
    page = ElementTree.fromstring(html_table([name], [[name, 2]], [name, "n"], [name]))
    assert not list(page.iter("script")) and "".join(page.itertext()).count(name) == 4
