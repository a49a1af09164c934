"""A book of yearly swaps under Hull-White rates, as inputs of the Open Source Risk Engine.

The day count is actual/actual and the swaps pay on the first of January, so a year is exactly 1.
"""

from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

YEAR, INDEX, SWAP_INDEX, DAYS = 2021, "EUR-EURIBOR-1Y", "EUR-CMS-1Y", "ActActISDA"
RATE, REVERSION, VOLATILITY, HAZARD, RECOVERY, HORIZON = 0.03, 0.03, 0.01, 0.02, 0.4, 14
TENORS = "1D,1M,3M,6M,9M," + ",".join(f"{years}Y" for years in range(1, 12))


class Trade(NamedTuple):
    """A positive notional pays the fixed rate."""

    notional: float
    fixed: float
    years: int


def write_inputs(folder: Path, trades: list[Trade], grid: str, paths: int, seed: int) -> Path:
    """Write all the files, and return the one that names the others."""
    files = {
        "portfolio": ("Portfolio", [_trade(k, trade) for k, trade in enumerate(trades)]),
        "simulation": ("Simulation", _simulation(grid, paths, seed)),
        "ore": ("ORE", _settings(folder)),
        **_market(),
    }
    for name, (root, content) in files.items():
        ElementTree.ElementTree(_element(root, content)).write(folder / f"{name}.xml")
    quotes = {f"ZERO/RATE/EUR/FLAT/{DAYS}/{term}": RATE for term in ("1Y", "30Y")}
    quotes |= {f"HAZARD_RATE/RATE/THEM/SR/EUR/{term}": HAZARD for term in ("1Y", "30Y")}
    quotes["SWAPTION/RATE_NVOL/EUR/1Y/1Y/ATM"] = VOLATILITY
    quotes["RECOVERY_RATE/RATE/THEM/SR/EUR"] = RECOVERY
    lines = [f"{YEAR}0101 {name} {value}\n" for name, value in quotes.items()]
    (folder / "market.txt").write_text("".join(lines))
    (folder / "fixings.txt").write_text("")
    return folder / "ore.xml"


def _element(tag: str, content: Any) -> ElementTree.Element:
    """A tag may carry attributes, as in `Trade id=1`. A list holds several dictionaries."""
    name, *attributes = tag.split()
    element = ElementTree.Element(name, dict(pair.split("=") for pair in attributes))
    if isinstance(content, dict | list):
        for part in content if isinstance(content, list) else [content]:
            element.extend(_element(*item) for item in part.items())
    else:
        element.text = str(content).lower() if isinstance(content, bool) else str(content)
    return element


def _named(**values: Any) -> dict[str, Any]:
    return {f"Parameter name={name}": value for name, value in values.items()}


def _trade(number: int, trade: Trade) -> dict[str, Any]:
    rules = {"StartDate": f"{YEAR}-01-01", "EndDate": f"{YEAR + trade.years}-01-01", "Tenor": "1Y"}
    rules |= {"Calendar": "NullCalendar", "Convention": "U", "Rule": "Forward"}

    def leg(kind: str, pays: bool, data: dict[str, Any]) -> dict[str, Any]:
        terms = {"LegType": kind, "Payer": pays, "Currency": "EUR", "DayCounter": DAYS}
        terms |= {"Notionals": {"Notional": abs(trade.notional)}, "PaymentConvention": "U"}
        return {"LegData": terms | {f"{kind}LegData": data, "ScheduleData": {"Rules": rules}}}

    legs = [
        leg("Fixed", trade.notional > 0, {"Rates": {"Rate": trade.fixed}}),
        leg("Floating", trade.notional < 0, {"Index": INDEX, "FixingDays": 0}),
    ]
    envelope = {"CounterParty": "THEM", "NettingSetId": "BOOK"}
    return {f"Trade id=swap{number}": {"TradeType": "Swap", "Envelope": envelope, "SwapData": legs}}


def _market() -> dict[str, tuple[str, Any]]:
    index = {"Id": INDEX, "FixingCalendar": "NullCalendar", "DayCounter": DAYS}
    index |= {"SettlementDays": 0, "BusinessDayConvention": "U", "EndOfMonth": False}
    zero = {"Id": "ZERO", "TenorBased": True, "DayCounter": DAYS, "Compounding": "Continuous"}
    zero |= {"TenorCalendar": "NullCalendar", "SpotLag": 0, "RollConvention": "U"}
    credit = {"Id": "CDS", "SettlementDays": 0, "Calendar": "NullCalendar", "Frequency": "Annual"}
    credit |= {"PaymentConvention": "U", "Rule": "Forward", "DayCounter": DAYS}
    credit |= {"SettlesAccrual": True, "PaysAtDefaultTime": True}

    def quotes(prefix: str) -> list[dict[str, str]]:
        return [{"Quote": f"{prefix}/{term}"} for term in ("1Y", "30Y")]

    common = {"CurveDescription": "", "Currency": "EUR"}
    direct = {"Type": "Zero", "Quotes": quotes(f"ZERO/RATE/EUR/FLAT/{DAYS}"), "Conventions": "ZERO"}
    rates = {"CurveId": "FLAT", "DiscountCurve": "FLAT", "Segments": {"Direct": direct}}
    rates |= {"YieldCurveDayCounter": DAYS, "InterpolationVariable": "Zero"}
    rates |= {"InterpolationMethod": "Linear"}
    default = {"CurveId": "THEM", "Type": "HazardRate", "DiscountCurve": "", "DayCounter": DAYS}
    default |= {"RecoveryRate": "RECOVERY_RATE/RATE/THEM/SR/EUR", "Conventions": "CDS"}
    default |= {"Quotes": quotes("HAZARD_RATE/RATE/THEM/SR/EUR")}
    curves = {"YieldCurves": {"YieldCurve": common | rates}}
    curves |= {"DefaultCurves": {"DefaultCurve": common | default}}
    market = {
        "DiscountingCurves id=default": {"DiscountingCurve currency=EUR": "Yield/EUR/FLAT"},
        "IndexForwardingCurves id=default": {f"Index name={INDEX}": "Yield/EUR/FLAT"},
        "DefaultCurves id=default": {"DefaultCurve name=THEM": "Default/EUR/THEM"},
    }
    # The model asks for swaptions and a swap index, although it is not calibrated to them.
    swaptions = {"CurveId": "VOL", "CurveDescription": "", "Dimension": "ATM", "DayCounter": DAYS}
    swaptions |= {"VolatilityType": "Normal", "Extrapolation": "Flat", "Calendar": "NullCalendar"}
    swaptions |= {"BusinessDayConvention": "U", "OptionTenors": "1Y", "SwapTenors": "1Y"}
    swaptions |= {"ShortSwapIndexBase": SWAP_INDEX, "SwapIndexBase": SWAP_INDEX}
    curves |= {"SwaptionVolatilities": {"SwaptionVolatility": swaptions}}
    surface = {"SwaptionVolatility currency=EUR": "SwaptionVolatility/EUR/VOL"}
    market["SwaptionVolatilities id=default"] = surface
    market["SwapIndexCurves id=default"] = {f"SwapIndex name={SWAP_INDEX}": {"Discounting": INDEX}}
    swap = {"Id": "SWAP", "FixedCalendar": "NullCalendar", "FixedFrequency": "Annual"}
    swap |= {"FixedConvention": "U", "FixedDayCounter": DAYS, "Index": INDEX}
    conventions = {"IborIndex": index, "Zero": zero, "CDS": credit, "Swap": swap}
    conventions["SwapIndex"] = {"Id": SWAP_INDEX, "Conventions": "SWAP"}
    engine = {"Model": "DiscountedCashflows", "ModelParameters": ""}
    engine |= {"Engine": "DiscountingSwapEngine", "EngineParameters": ""}
    netting = {"NettingSet": {"NettingSetId": "BOOK", "ActiveCSAFlag": False}}
    return {
        "conventions": ("Conventions", conventions),
        "curves": ("CurveConfiguration", curves),
        "today": ("TodaysMarket", {"Configuration id=default": ""} | market),
        "engines": ("PricingEngines", {"Product type=Swap": engine}),
        "netting": ("NettingSetDefinitions", netting),
    }


def _simulation(grid: str, paths: int, seed: int) -> dict[str, Any]:
    def constant(kind: str, value: float) -> dict[str, Any]:
        fixed = {"Calibrate": False, "ParamType": "Constant", "TimeGrid": "", "InitialValue": value}
        return {kind: fixed | {f"{kind}Type": "HullWhite"}}

    run = {"Grid": grid, "Calendar": "NullCalendar", "DayCounter": DAYS, "Samples": paths}
    run |= {"Sequence": "Burley2020SobolBrownianBridge", "Seed": seed, "Scenario": "Simple"}
    rates = constant("Volatility", VOLATILITY) | constant("Reversion", REVERSION)
    rates |= {"CalibrationType": "None"}
    rates |= {"ParameterTransformation": {"ShiftHorizon": 0, "Scaling": 1}}
    currencies = {"Currencies": {"Currency": "EUR"}}
    model = currencies | {"DomesticCcy": "EUR", "BootstrapTolerance": 1e-4}
    model |= {"Discretization": "Exact", "InterestRateModels": {"LGM ccy=EUR": rates}}
    model |= {"InstantaneousCorrelations": ""}
    curve = {"Tenors": TENORS, "Interpolation": "LogLinear", "Extrapolation": "FlatFwd"}
    market = currencies | {"BaseCurrency": "EUR", "Indices": {"Index": INDEX}}
    market |= {"YieldCurves": {"Configuration": curve}}
    market |= {"AggregationScenarioDataCurrencies": {"Currency": "EUR"}}
    market |= {"AggregationScenarioDataIndices": {"Index": INDEX}}
    return {"Parameters": run, "CrossAssetModel": model, "Market": market}


def _settings(folder: Path) -> dict[str, Any]:
    setup = _named(asofDate=f"{YEAR}-01-01", inputPath=folder, outputPath=folder / "output")
    setup |= _named(logFile="log.txt", logMask=3, implyTodaysFixings=True, baseCurrency="EUR")
    setup |= _named(marketDataFile="market.txt", fixingDataFile="fixings.txt")
    setup |= _named(curveConfigFile="curves.xml", conventionsFile="conventions.xml")
    setup |= _named(marketConfigFile="today.xml", pricingEnginesFile="engines.xml")
    setup |= _named(portfolioFile="portfolio.xml", observationModel="Disable")
    simulation = _named(active=True, simulationConfigFile="simulation.xml", storeFlows=True)
    simulation |= _named(pricingEnginesFile="engines.xml", baseCurrency="EUR")
    adjustments = _named(active=True, csaFile="netting.xml", baseCurrency="EUR", cva=True)
    adjustments |= _named(exposureProfiles=True, exposureProfilesByTrade=False, quantile=0.95)
    adjustments |= _named(dim=True, dimModel="Regression", dimQuantile=0.99, dimScaling=1)
    adjustments |= _named(dimHorizonCalendarDays=HORIZON, dimRegressionOrder=2)
    adjustments |= _named(dimRegressors=INDEX, dimOutputGridPoints=0, dimOutputNettingSet="BOOK")
    adjustments |= _named(dimRegressionFiles="regression.csv", dimEvolutionFile="margin.csv")
    analytics = {"Analytic type=simulation": simulation, "Analytic type=xva": adjustments}
    return {"Setup": setup, "Markets": _named(simulation="default"), "Analytics": analytics}
