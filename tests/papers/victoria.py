"""Sun and Zhou's model of Victoria's electricity demand."""

import jaxnsts as nsts


def fit_victoria(reference, **options):
    data = reference("victoria_electricity").dropna().query("date < '2020'")
    data = data.assign(t=(data.min_temperature + data.max_temperature) / 2, s=data.solar_exposure)
    model = "log(demand_pos_RRP) ~ log(RRP_positive) + t + I(t**2) + s + I(s**2) + school_day"
    return nsts.fit(model, data, loss=nsts.Quantile([0.1, 0.5, 0.9]), **options)
