package file

import (
	"regexp"
	"slices"
	"strings"
	"unicode"
)

// What columns tend to be called, in the languages of the meters that have a P1 port and their neighbours.
var (
	timeName  = regexp.MustCompile(`\b(ts|dt|tstp|t|when|epoch|unix|utc|day|dag|tag|data|hora|ora|uur|hour|period|interval)\b|time|date|datum|dato|tijd|zeit|heure|fecha|\btid|aika|horodat`)
	startName = regexp.MustCompile(`\b(from|van|vanaf|von|fra|från|debut|début|desde)\b|start|begin`)
	endName   = regexp.MustCompile(`\b(end|ending|to|tot|bis|til|till|until|stop|fin|ende|hasta)\b|eind`)
	// More ways to say so, too rare to choose a column by.
	otherEndName = regexp.MustCompile(`\b(ends|ended|slut|slutt|fine|koniec)\b|` +
		`\b(end|slutt?|loppu)(time|date|zeit|datum|tid|dato|aika)|(interval+|period(en)?)end`)
	// When the row was written down, as opposed to measured.
	recordName = regexp.MustCompile(`receiv|creat|updat|modif|export|install|insert|bill|revis|registrer|upload|download`)
	// When something happened in the course of a day.
	eventName = regexp.MustCompile(`peak|piek|spitze|\bmax|\bsun ?(rise|set)`)
	dayName   = regexp.MustCompile(`^((read|reading|usage|consumption) )?(date|day|datum|dato|dag|tag|fecha|data)$`)
	unixName  = regexp.MustCompile(`\b(unix|epoch)`)
	// What may hold the number of an hour or a half hour in the day.
	slotName  = regexp.MustCompile(`\b(period|periode|periodo|interval|intervall|slot|hour|hr|he|hh|timme|time|tunti|godzina|kwartier)\b`)
	clockName = regexp.MustCompile(`^(start ?|from |van )?(time|hour|hour ending|tijd|tijdstip|uur|zeit|uhrzeit|stunde|heure|hora|ora|tid)$`)
	zoneName  = regexp.MustCompile(`^(tz|time ?zone|zone|tijdzone|zeitzone|(utc|tz|gmt) offset)$`)
	utcName   = regexp.MustCompile(`(?i)(?:^|[^a-z])((?:utc|gmt)(?: ?[+-][\d:]+)?)(?:$|[^a-z])`)
	totalName = regexp.MustCompile(`(?i)^(grand |sub)?(total|totals|totaal|totale|totalt|sum|summe|summa|som|gesamt|gesamtsumme|insgesamt|zwischensumme|somme|totaux|suma|soma|razem|celkem|i alt|average|gemiddelde)\b`)
	unitsCell = regexp.MustCompile(`(?i)^$|^[\[(].*[\])]$|yy|jj|hh|^(utc|gmt|local)$`)
	idName    = regexp.MustCompile(`\b(id|no|nr|number|nummer|channel|register|phase)$`)
	camelHump = regexp.MustCompile(`(\p{Ll})(\p{Lu})`)
)

// meterNames holds the names of a column of meters, best first, without spaces.
var meterNames = strings.Fields(`meter meterid metername meternumber meterno meternr meternummer
	meterserial meterserialnumber meterpoint meteringpoint meteringpointid lclid zähler zählernummer zaehlernummer
	zählpunkt compteur mätare målepunktid målepunktsid mpan mprn ean eancode nmi cups pod pdl prm esiid
	identifiantprm mittauspisteentunnus zählpunktnummer anläggningsid contador
	serial serialnumber device deviceid devicename sensor sensorid entityid household householdid
	houseid customerid customer dataid`)

// words returns a name in lower case, with single spaces between its words.
func words(name string) string {
	return strings.ToLower(strings.Join(strings.FieldsFunc(camelHump.ReplaceAllString(name, "$1 $2"),
		func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) }), " "))
}

// timeScore says how much a name sounds like the time of a reading. An
// interval goes by its start.
func timeScore(name string) (score int) {
	w := words(name)
	if timeName.MatchString(w) {
		score += 2
	}
	if startName.MatchString(w) {
		score += 3
	}
	if endName.MatchString(w) || recordName.MatchString(w) {
		score--
	}
	return score
}

// namesEnds reports whether the columns that give the time are called an interval's end.
func namesEnds(date, clock string) bool {
	name := words(date + " " + clock)
	return (endName.MatchString(name) || otherEndName.MatchString(name)) && !startName.MatchString(name)
}

// moreMeterNames label a meter in a title or a row of a header. Columns of these names are values.
var moreMeterNames = strings.Fields(`sn serialno serialnr seriennummer seriennr serienummer serienr numérodesérie
	númerodeserie numerodiserie matricola contatore licznik mittari måler målernummer inverter wechselrichter omvormer
	metersn devicesn invertersn usagepoint`)

// labelsMeter reports whether a label says that a meter's name follows.
func labelsMeter(label string) bool {
	return meterRank(label) >= 0 || slices.Contains(moreMeterNames, strings.ReplaceAll(words(label), " ", ""))
}

// identifies reports whether a cell looks like a serial number: one word, and much of it digits.
func identifies(cell string) bool {
	digits := 0
	for _, r := range cell {
		if unicode.IsDigit(r) {
			digits++
		} else if !unicode.IsLetter(r) && r != '-' && r != '_' {
			return false
		}
	}
	return digits >= 4 && 2*digits >= len(cell) && (digits < len(cell) || digits >= 7)
}

// meterRank is lower the more a name sounds like a meter's, and negative if it does not.
func meterRank(name string) int {
	return slices.Index(meterNames, strings.ReplaceAll(words(name), " ", ""))
}
