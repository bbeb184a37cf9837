package stamp

import "strings"

// months holds names in English, Dutch, German, French, Spanish, Italian, Portuguese and the Nordic languages.
var months = func() map[string]int {
	m := map[string]int{}
	for i, names := range [...]string{
		"jan january januari januar jänner jän janv janvier ene enero gen gennaio janeiro",
		"feb february februari februar févr fév février febrero febbraio fev fevereiro",
		"mar march mrt maart mär mrz märz mars marts marzo março",
		"apr april avr avril abr abril aprile",
		"may mei mai maj mayo mag maggio maio",
		"jun june juni juin junio giu giugno junho",
		"jul july juli juil juillet julio lug luglio julho",
		"aug august augustus augusti août ago agosto",
		"sep sept september septembre septiembre set settembre setembro",
		"oct october okt oktober octobre octubre ott ottobre out outubro",
		"nov november novembre noviembre novembro",
		"dec december dez dezember déc décembre des desember dic diciembre dicembre dezembro",
	} {
		for name := range strings.FieldsSeq(names) {
			m[name] = i + 1
		}
	}
	return m
}()

var weekdays = func() map[string]bool {
	m := map[string]bool{}
	for name := range strings.FieldsSeq(`mon tue tues wed thu thur thurs fri sat sun
		monday tuesday wednesday thursday friday saturday sunday
		ma di wo do vr za zo maandag dinsdag woensdag donderdag vrijdag zaterdag zondag
		mo mi fr sa so montag dienstag mittwoch donnerstag freitag samstag sonntag
		lundi mardi mercredi jeudi vendredi samedi dimanche`) {
		m[name] = true
	}
	return m
}()

var spanWords = map[string]bool{"to": true, "tot": true, "bis": true, "à": true, "au": true, "til": true, "till": true}

// CalendarWord reports whether a word in lower case names a month or a day of the week.
func CalendarWord(word string) bool { return months[word] > 0 || weekdays[word] }

// zoneHours leaves out abbreviations that are in wide use for several zones, such as CST and IST.
var zoneHours = map[string]int{
	"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2,
	"eet": 2, "eest": 3, "est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7,
	"jst": 9, "awst": 8, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13,
}
