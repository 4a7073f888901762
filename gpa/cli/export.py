"""`gpa export`."""

from pathlib import Path

from gpa.cli.arguments import model_parser, number
from gpa.errors import UserError
from gpa.inference.exporting import export_onnx
from gpa.models.model_file import find_model, load_model
from gpa.output_folder import output_file


def main() -> None:
    parser = model_parser("export", "Writes the generator as ONNX.")
    parser.add_argument("-o", "--out", type=Path, required=True, metavar="OUT.onnx")
    parser.add_argument("--batch", type=number(int, 1, 256), default=1, help="images in one call (1)")
    parser.add_argument("--sources", type=number(int, 1, 16), default=1, help="photos for each image (1)")
    arguments = parser.parse_args()
    if arguments.out.suffix.lower() != ".onnx":
        raise UserError(f"-o {arguments.out} is no name for an ONNX file. End it in .onnx.")
    outputs = output_file(arguments.out, "ONNX model")
    generator, _ = load_model(find_model(arguments.model), allow=arguments.allow)
    with outputs.writing(arguments.out):
        error = export_onnx(generator, arguments.out, arguments.batch, arguments.sources)
    print(f"Wrote {arguments.out}. On an example, onnxruntime differs from torch by {error:.1e} on average.")
