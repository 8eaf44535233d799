"""The OpenAPI description, made from the routes' own declarations so that it cannot drift."""

from collections.abc import Sequence
from importlib.metadata import version

import msgspec

from firmware.web.endpoint import JSON, Endpoint, Refusal

Schema = dict[str, object]


def describe(endpoints: Sequence[Endpoint]) -> Schema:
    types: list[object] = [Refusal]
    for endpoint in endpoints:
        types += filter(None, [endpoint.answer, endpoint.body])
    references, components = msgspec.json.schema_components(
        types, ref_template="#/components/schemas/{name}"
    )
    schemas: dict[object, Schema] = dict(zip(types, references, strict=True))
    paths: dict[str, Schema] = {}
    for endpoint in endpoints:
        paths.setdefault(endpoint.path, {})[endpoint.method.lower()] = _operation(endpoint, schemas)
    return {
        "openapi": "3.1.0",
        "info": {"title": "Fairsun", "version": version("fairsun")},
        "paths": paths,
        "components": {
            "schemas": components,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _operation(endpoint: Endpoint, schemas: dict[object, Schema]) -> Schema:
    content: Schema = {media: {"schema": {"type": "string"}} for media in endpoint.other_media}
    if endpoint.answer:
        content[JSON] = {"schema": schemas[endpoint.answer]}
    success = {"description": "The answer.", "content": content}
    refusal = {"description": "A refusal.", "content": {JSON: {"schema": schemas[Refusal]}}}
    operation: Schema = {
        "operationId": endpoint.handler.__name__,
        "summary": endpoint.handler.__doc__,
        "description": f"Roles: {', '.join(endpoint.roles)}." if endpoint.roles else "No token.",
        "security": [{"token": []}] if endpoint.roles else [],
        "responses": {
            **({"200": success} if content else {"204": {"description": "Done."}}),
            "4XX": refusal,
        },
    }
    if query := endpoint.takes.get("query"):
        operation["parameters"] = _parameters(query)
    if body := endpoint.body:
        operation["requestBody"] = {"required": True, "content": {JSON: {"schema": schemas[body]}}}
    return operation


def _parameters(query: type) -> list[Schema]:
    table = msgspec.json.schema(query)["$defs"][query.__name__]
    return [
        {"name": name, "in": "query", "required": name in table["required"], "schema": schema}
        for name, schema in table["properties"].items()
    ]
