"""An expression as the value of a setting."""

from typing import Annotated

from pydantic import PlainSerializer, PlainValidator

from carsurv.cases.expressions import Expression, parse

Formula = Annotated[
    Expression,
    PlainValidator(parse, json_schema_input_type=str | float),
    PlainSerializer(lambda expression: expression.text),
]
