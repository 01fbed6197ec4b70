"""An FMU's modelDescription.xml.

The value references count the inputs, then the targets, and then the chance of success and the range check.
"""

from collections.abc import Iterable
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from vkoga2l.model.saved_model import SavedModel

_CHECKS = {
    "success_chance": "The chance that a run with these inputs has results.",
    "outside_range": "Whether the inputs are outside the training range, where the targets are not reliable.",
}
# A target that can reach beyond this has no bound.
_UNBOUNDED = 1e100


def start_values(saved: SavedModel) -> list[float]:
    """For each input, the middle of its training range, or the number of its first category that was run."""
    return [
        float(saved.high[span].argmax() if column.levels else saved.low[span] / 2 + saved.high[span] / 2)
        for column, span in zip(saved.schema.inputs, saved.schema.spans, strict=True)
    ]


def model_description(saved: SavedModel, identifier: str, guid: str) -> bytes:
    """The text of the file."""
    schema = saved.schema
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=identifier,
        guid=guid,
        generationTool="vkoga2l",
        variableNamingConvention="flat",
        numberOfEventIndicators="0",
    )
    for kind, more in (
        ("ModelExchange", {}),
        ("CoSimulation", {"canHandleVariableCommunicationStepSize": "true"}),
    ):
        interface = SubElement(
            root,
            kind,
            more,
            modelIdentifier=identifier,
            providesDirectionalDerivative="true",
            canNotUseMemoryManagementFunctions="true",
        )
        SubElement(SubElement(interface, "SourceFiles"), "File", name=f"{identifier}.c")
    names = _usable([*(column.name for column in schema.inputs), *schema.targets, *_CHECKS])
    if any(column.levels for column in schema.inputs):
        root.append(_category_types(saved))
    variables = SubElement(root, "ModelVariables")
    for number, (name, (attributes, value)) in enumerate(zip(names, _variables(saved), strict=True)):
        SubElement(variables, "ScalarVariable", attributes, name=name, valueReference=str(number)).append(
            value
        )
    structure = SubElement(root, "ModelStructure")
    for kind in ("Outputs", "InitialUnknowns"):
        unknowns = SubElement(structure, kind)
        for index in range(len(schema.inputs), len(names)):
            SubElement(unknowns, "Unknown", index=str(index + 1))
    indent(root)
    return tostring(root, "UTF-8", xml_declaration=True)


def _category_types(saved: SavedModel) -> Element:
    """An enumeration for each input with categories. Its items count from 1, as importing tools expect."""
    types = Element("TypeDefinitions")
    for number, column in enumerate(saved.schema.inputs):
        if column.levels:
            items = SubElement(SubElement(types, "SimpleType", name=f"Categories{number}"), "Enumeration")
            for value, level in enumerate(_usable(column.levels), 1):
                SubElement(items, "Item", name=level, value=str(value))
    return types


def _variables(saved: SavedModel) -> Iterable[tuple[dict[str, str], Element]]:
    """The attributes of each variable, and the element with its type and range."""
    schema = saved.schema
    for number, (column, start) in enumerate(zip(schema.inputs, start_values(saved), strict=True)):
        if column.levels:
            value = Element("Enumeration", declaredType=f"Categories{number}", start=str(int(start) + 1))
            yield {"causality": "input", "variability": "discrete"}, value
        else:
            low, high = (repr(float(end[schema.spans[number].start])) for end in (saved.low, saved.high))
            unit = {"description": "In days since 1970."} if column.kind == "date" else {}
            yield {"causality": "input"} | unit, Element("Real", start=repr(start), min=low, max=high)
    for reach in saved.predictor.transform.reach.T.tolist():
        ends = {
            key: repr(end) for key, end in zip(("min", "max"), reach, strict=True) if abs(end) < _UNBOUNDED
        }
        yield {"causality": "output"}, Element("Real", ends)
    chance, check = ({"causality": "output", "description": text} for text in _CHECKS.values())
    yield chance, Element("Real", min="0", max="1")
    yield check | {"variability": "discrete"}, Element("Boolean")


def _usable(names: Iterable[str]) -> list[str]:
    """Distinct names without the characters that XML or FMI forbid, such as line breaks."""
    found: dict[str, None] = {}
    for given in names:
        name = "".join(char if char.isprintable() else " " for char in given)
        while not name or name in found:
            name += "_"
        found[name] = None
    return list(found)
