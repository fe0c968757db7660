from qlest.workers.fingerprint import code_fingerprint


def test_the_fingerprint_follows_the_code_and_nothing_else(tmp_path):
    def of(name, code, module="inner/solver.py"):
        (tmp_path / name / "inner").mkdir(parents=True)
        (tmp_path / name / module).write_bytes(code)
        (tmp_path / name / "inner/solver.pyc").write_text(name)
        return code_fingerprint(tmp_path / name)

    first = of("first", b"x = 1\n")
    assert of("on windows", b"x = 1\r\n") == first
    assert of("mended", b"x = 2\n") != first != of("moved", b"x = 1\n", "solver.py")
