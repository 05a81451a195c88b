"""The names of the months in the main European languages, whole or cut short."""

import unicodedata
from functools import lru_cache

_NAMES = """
january february march april may june july august september october november december
januar februar märz april mai juni juli august september oktober november dezember
jänner feber mrz april mai juni juli august september oktober november dezember
janvier février mars avril mai juin juillet août septembre octobre novembre décembre
gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre
enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre
janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro dezembro
ianuarie februarie martie aprilie mai iunie iulie august septembrie octombrie noiembrie decembrie
januari februari maart april mei juni juli augustus september oktober november december
januari februari mrt april maj juni juli augusti september oktober november december
januar februar marts april maj juni juli august september oktober november desember
január február március április május június július augusztus szeptember október november december
styczeń luty marzec kwiecień maj czerwiec lipiec sierpień wrzesień październik listopad grudzień
stycznia lutego marca kwietnia maja czerwca lipca sierpnia września października listopada grudnia
leden únor březen duben květen červen červenec srpen září říjen listopad prosinec
ledna února března dubna května června července srpna září října listopadu prosince
led úno bře dub kvě čvn čvc srp zář říj lis pro
tammikuuta helmikuuta maaliskuuta huhtikuuta toukokuuta kesäkuuta heinäkuuta elokuuta syyskuuta lokakuuta
marraskuuta joulukuuta
январь февраль март апрель май июнь июль август сентябрь октябрь ноябрь декабрь
января февраля марта апреля мая июня июля августа сентября октября ноября декабря
січня лютого березня квітня травня червня липня серпня вересня жовтня листопада грудня
ιανουαρίου φεβρουαρίου μαρτίου απριλίου μαΐου ιουνίου ιουλίου αυγούστου σεπτεμβρίου οκτωβρίου νοεμβρίου
δεκεμβρίου
ocak şubat mart nisan mayıs haziran temmuz ağustos eylül ekim kasım aralık
"""
"""Twelve at a time."""


def without_accents(text: str) -> str:
    return "".join(
        own for own in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(own)
    )


_MONTHS = [(name, k % 12 + 1) for k, name in enumerate(without_accents(_NAMES).split())]


@lru_cache(maxsize=256)
def month_of(word: str) -> int | None:
    """For a word without accents. None unless it is a name, or the start of the names of just one month."""
    for matches in (
        {month for name, month in _MONTHS if name == word},
        {month for name, month in _MONTHS[:12] if name.startswith(word)},
        {month for name, month in _MONTHS if name.startswith(word)},
    ):
        if len(matches) == 1 and len(word) >= 3:
            return matches.pop()
    return None
