from scripts.check_private_names import faults


def test_only_another_packages_private_name_is_a_fault(tmp_path):
    files = {
        "low/a.py": "class A:\n    def f(self):\n        self._own = 1\n\ndef _helper(): ...",
        "low/b.py": "from lib.low.a import _helper\nA()._own",
        "high/c.py": "from lib.low.a import _helper, A\nA()._own\nA().__dict__\nenv._foreign",
    }
    for name, text in files.items():
        (tmp_path / "lib" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "lib" / name).write_text(text)
    found = [fault.partition("high/")[2] for fault in faults(tmp_path / "lib")]
    assert found == ["c.py:1: _helper is private to low", "c.py:2: _own is private to low"]
