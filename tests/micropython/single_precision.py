"""Run a script with all arithmetic in the folder's modules rounded to 32 bits, as a Pico's is.

The npm build of MicroPython has doubles. Usage: python single_precision.py FOLDER SCRIPT
"""

import ast
import builtins
import runpy
import struct
import sys
from importlib.machinery import SourceFileLoader


def single(value):
    return struct.unpack("f", struct.pack("f", value))[0] if type(value) is float else value


def rounded(node):
    return ast.Call(ast.Name("_single", ast.Load()), [node], [])


class Rounding(ast.NodeTransformer):
    def visit_BinOp(self, node):
        return rounded(self.generic_visit(node))

    visit_Call = visit_BinOp  # noqa: N815

    def visit_AugAssign(self, node):
        current = ast.parse(ast.unparse(node.target), mode="eval").body
        return ast.Assign([node.target], self.visit(ast.BinOp(current, node.op, node.value)))


def source_to_code(loader, data, path, **options):
    tree = ast.parse(data)
    if path.startswith(folder):
        tree = ast.fix_missing_locations(Rounding().visit(tree))
    return compile(tree, path, "exec")


folder, script = sys.argv[1:]
sys.path.insert(0, folder)
sys.dont_write_bytecode = True
builtins._single = single
SourceFileLoader.source_to_code = source_to_code
runpy.run_path(script, run_name="__main__")
