"""MediaPipe's real weights, from the last of Google's wheels that held them, as the bundle that users download."""

import subprocess
import sys
import zipfile

import flatbuffers
from mediapipe.tasks.metadata import metadata_schema_py_generated as meta
from mediapipe.tasks.metadata import schema_py_generated as schema

_PARTS = {
    "pose_detector.tflite": ("pose_detection/pose_detection.tflite", 127.5, 127.5),
    "pose_landmarks_detector.tflite": ("pose_landmark/pose_landmark_full.tflite", 0.0, 255.0),
}


def make_bundle(folder):
    wheel = "mediapipe==0.10.21", "--python-version=3.11", "--platform=manylinux_2_28_x86_64", "--only-binary=:all:"
    subprocess.run([sys.executable, "-m", "pip", "download", "-q", "--no-deps", "-d", folder, *wheel], check=True)
    path = folder / "pose_landmarker_full.task"
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as modules, zipfile.ZipFile(path, "w") as bundle:
        for name, (stored, mean, deviation) in _PARTS.items():
            bundle.writestr(name, _with_metadata(modules.read(f"mediapipe/modules/{stored}"), mean, deviation))
    return path


def _with_metadata(content, mean, deviation):
    """The model, saying how its input is normalised."""
    normalisation = _made(meta.NormalizationOptionsT, mean=[mean], std=[deviation])
    unit = _made(meta.ProcessUnitT, optionsType=meta.ProcessUnitOptions.NormalizationOptions, options=normalisation)
    graph = _made(meta.SubGraphMetadataT, inputTensorMetadata=[_made(meta.TensorMetadataT, processUnits=[unit])])
    metadata = _packed(_made(meta.ModelMetadataT, subgraphMetadata=[graph]), b"M001")
    model = schema.ModelT.InitFromObj(schema.Model.GetRootAs(content))
    model.metadata = [_made(schema.MetadataT, name="TFLITE_METADATA", buffer=len(model.buffers))]
    model.buffers.append(_made(schema.BufferT, data=list(metadata)))
    return _packed(model, b"TFL3")


def _made(kind, **fields):
    vars(table := kind()).update(fields)
    return table


def _packed(table, identifier):
    builder = flatbuffers.Builder(0)
    builder.Finish(table.Pack(builder), identifier)
    return bytes(builder.Output())
