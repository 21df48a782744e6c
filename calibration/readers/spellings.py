"""The words that files use, in lower case and without punctuation or accents."""

# For each meaning, its headers in order of preference.
HEADERS = {
    "symbol": "optionsymbol contractsymbol occsymbol instrumentname contractname contractid optionticker eventsymbol "
    "streamersymbol localsymbol contract symbol instrument option security securitydes "
    "交易代码 合约交易代码 合约代码 期权代码",
    "underlying": "underlyingsymbol underlyingticker ticker actsymbol tckrsymb undlyid basecurrency underlying secid "
    "ativo 标的代码",
    "root": "root optionroot sym tradingclass",
    "strike": "strike strikeprice strikes exerciseprice k optstrikepx strikepr strkpric strkpx basispreis "
    "ausubungspreis prixdexercice prixexercice preciodeejercicio precioejercicio prezzodiesercizio uitoefenprijs "
    "precodeexercicio precoexercicio 行权价 行权价格 执行价 执行价格",
    "expiry": "expirationdate expirydate optionexpiration exdate expiredate expdate maturitydate expiration expiry "
    "expires maturity expirationtimestamp expirydt xprydt matdt optexpiredt expirdate exp tenor term tt "
    "verfall verfallstag verfallsdatum verfalltag falligkeit laufzeit echeance datedecheance maturite "
    "vencimiento fechadevencimiento scadenza vencimento datadevencimento expiratie "
    "到期日 到期日期 行权日 最后交易日",
    "days": "dte days daystoexpiry daystoexpiration daystomaturity expirydays maturitydays tdays tage jours dias "
    "剩余天数 剩余自然日",
    "years": "years expiryyears maturityyears tyears yearstoexpiry yearstomaturity texp jahre annees anos",
    "time_left": "timetoexpiry timetomaturity timetoexpiration ttm tte tau t restlaufzeit",
    "kind": "kind optiontype cpflag callput putcall callorput optputcall contracttype optiontyp optntp cp pc right "
    "type side iscall flag typ art optionstyp tipo sens 认购认沽 期权类型 合约类型 看涨看跌 类型",
    "bid": "bid bestbid bidprice bestbidprice bideod bid1545 pxbid bidpx lastbidprice bid1price geld geldkurs "
    "achat demande compra denaro bied 买价 买入价 买一价 买一",
    "ask": "ask bestoffer bestask askprice bestaskprice offer askeod ask1545 pxask askpx lastaskprice ask1price brief "
    "briefkurs vente offre venta venda lettera laat 卖价 卖出价 卖一价 卖一",
    "price": "mid midprice mark markprice midpoint pxmid price optionprice premium marketprice settlementprice "
    "settleprice pxsettle settle preis pramie prix prime precio prima prezzo premio p 结算价 settlement",
    "last": "last lastprice lastsale lasttradeprice ltp latest pxlast regularmarketprice currentprice close closelast "
    "closeprice closingprice clspric letzter letzterkurs schluss schlusskurs kurs dernier cloture ultimo cierre "
    "chiusura slotkoers fechamento 最新价 收盘价 现价",
    "adjusted_close": "adjclose adjustedclose closeadj adjustedprice",
    "vol": "impliedvol impliedvolatility iv implvolatility implvol markiv ivol midiv ivm ivolmid volatility sigma vol "
    "implizitevolatilitat volatilitat vola volatiliteimplicite volatilite volatilidadimplicita volatilidad "
    "volimplicita 隐含波动率",
    "volume": "volume tradevolume totalvolume volm pxvolume ttltradgvol totaltradedvolume volumen umsatz "
    "numdeneg 成交量",
    "last_trade": "lasttradedate lasttradetime lasttrade lastdate lastdaytraded",
    "date": "quotereadtime quotedatetime quotetime quotetimeinlong quotedate date datadate tradedate valuationdate "
    "effectivedate pricingdate asof asofdate timestamp eventtime snapshottime regularmarkettime datetime "
    "traddt bizdt updated lastupdated lastupdatedt creationtimestamp quoteunixtime datum handelstag stichtag fecha "
    "data start datahora 交易日期 日期",
    "clock": "time hora uhrzeit 时间",
    "spot": "spot spotprice underlyinglast stockpriceclose stockprice indexprice estimateddeliveryprice "
    "underlyingprice underlyingclose underlyingvalue optundlpx undrlygpric undprice stkpx underlying s0 s kassakurs "
    "basiswert sousjacent subyacente 标的价格 标的收盘价",
    "spot_bid": "underlyingbid underlyingbideod underlyingbid1545",
    "spot_ask": "underlyingask underlyingaskeod underlyingask1545",
    "forward": "forward forwardprice fwd future futures futuresprice futureprice underlyingfuture",
    "month": "mmy",
    "future_month": "undlymmy",
    "rate": "rate riskfreerate interestrate zerorate riskfree rf r zins zinssatz taux tasa",
    "dividend_yield": "dividendyield divyield yield foreignrate q dividendenrendite",
    "exercise": "exercise exercisestyle style exercisetype optexertyp mod modelo estilo 行权方式",
    "size": "contractsize multiplier 合约单位",
    "currency": "currency ccy",
    "amount": "amount cashamount",
    "morning": "amsettlement settlementtype",
    "special": "ssflag nonstandard",
}
# A header that is none of those has a meaning if all its words are among these, with one from the first set.
PHRASES = {
    "spot": ("underlying underlier stock spot index share", "price last close closing px value level current of the"),
    "expiry": ("expiry expiration maturity expire expires exp", "date dt day of the option contract"),
    "date": ("quote effective valuation snapshot business pricing observation", "date dt day time timestamp of the"),
    "strike": ("strike", "price px level value of the option"),
}
UNITS = {"pct", "percent", "in", "en", "usd", "eur", "gbp", "chf", "edt", "est", "utc", "手", "张", "元"}


def _each(**words: str) -> dict[str, str]:
    return {word: meaning for meaning, spellings in words.items() for word in spellings.split()}


# As a label on a column, a block or a sheet.
SIDES = _each(call="c call calls ce 认购 看涨 认购期权 看涨期权", put="p put puts pe 认沽 看跌 认沽期权 看跌期权")
KINDS = SIDES | _each(call="ca kauf kaufoption achat compra 购", put="pa verkauf verkaufsoption vente venta venda 沽")
FLAGS = _each(call="1 1.0 true", put="0 0.0 -1 -1.0 false")  # the prices show if they are the other way round
