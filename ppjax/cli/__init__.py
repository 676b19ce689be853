"""The `ppjax` command: arguments in, tables out.

A command imports JAX inside its body, never at the top of its module, so that help is quick.
"""

from ppjax.cli.app import main as main
