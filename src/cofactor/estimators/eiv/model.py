"""The choice of a model for bilinear conditions."""

from cofactor.engine.model import Model
from cofactor.engine.parameters import Parameters
from cofactor.estimators.eiv.bilinear import Bilinear, Rows
from cofactor.estimators.eiv.covariance import Errors
from cofactor.estimators.eiv.fused import FusedModel
from cofactor.estimators.eiv.general import GeneralModel
from cofactor.estimators.eiv.rowwise import COLUMNS_UP_TO, RowPass


def fastest_model(conditions: Bilinear, errors: Errors, parameters: Parameters, row: str) -> Model:
    """The fused model where it fits, and the general one otherwise.

    The fused one needs a narrow dense table with independent rows, and no exact condition at the
    start. The adjustment must begin at `parameters.start()`. Messages call a row `row`.
    """
    general = GeneralModel(conditions, errors, parameters, row)
    if isinstance(conditions, Rows) and errors.rowwise and conditions.shape[1] <= COLUMNS_UP_TO:
        fused = FusedModel(general, conditions, RowPass(conditions, errors.rowwise))
        if fused.can_start:
            return fused
    return general
