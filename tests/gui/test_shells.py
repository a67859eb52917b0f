import json
import os
import shutil
import subprocess
import sys

import pytest

from napari_ddm.gui.shells import command_line

WORDS = ["--spacing=0.2,0.1", "C:\\my data\\α.tif", "it's $(odd) `x` !1 ~", "a&b|^c%PATH%\\", '"']
ECHO = [sys.executable, "-c", "import json, sys; print(json.dumps(sys.argv[1:]))"]


@pytest.mark.parametrize("program", ["sh", "bash", "zsh", "fish", "tcsh"])
def test_a_unix_shell_hands_every_word_on(program):
    if not shutil.which(program):
        pytest.skip(f"{program} is not installed")
    line = command_line([*ECHO, *WORDS, "\\\\"], "a Unix shell")
    assert json.loads(subprocess.check_output([program, "-c", line])) == [*WORDS, "\\\\"]


@pytest.mark.skipif(os.name != "nt", reason="needs Windows")
def test_command_prompt_hands_every_word_on():
    line = command_line([*ECHO, *WORDS], "Command Prompt")
    assert json.loads(subprocess.check_output(line, shell=True)) == WORDS


@pytest.mark.parametrize("shell", ["PowerShell", "Command Prompt"])
def test_usual_words_suit_both_windows_shells(shell):
    words = ["napari-ddm", "rof", "C:\\Ann's data\\a & b.tif", "--weight=5", "--spacing=0.2,0.1"]
    expected = 'napari-ddm rof "C:\\Ann\'s data\\a & b.tif" --weight=5 "--spacing=0.2,0.1"'
    assert command_line(words, shell) == expected


def test_each_windows_shell_gets_its_own_escapes():
    word = "$x's 5%y%.tif"
    assert command_line([word], "PowerShell") == "'$x''s 5%y%.tif'"
    assert command_line([word], "Command Prompt") == '"$x\'s 5"%"y"%".tif"'
    with pytest.raises(ValueError, match="line break"):
        command_line(["a\nb"], "Command Prompt")


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="it renames a Unix shell")
def test_the_shell_is_the_one_that_started_the_program(tmp_path):
    program = shutil.copy(shutil.which("sh"), tmp_path / "pwsh")
    ask = "from napari_ddm.gui.shells import users_shell; print(users_shell())"
    line = command_line([sys.executable, "-c", ask], "a Unix shell")
    assert subprocess.check_output([program, "-c", f"{line}; true"], text=True) == "PowerShell\n"
