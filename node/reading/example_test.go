package reading_test

import (
	"fmt"
	"time"

	"meshnode/node/reading"
)

func Example() {
	r := reading.Reading{
		Meter: "E0031003",
		Time:  time.Date(2026, 1, 1, 12, 0, 0, 0, time.UTC),
		Values: []reading.Value{
			{Name: "kwh", Kind: reading.Number, Text: "1204.500"}, // the zeros are kept
			{Name: "tariff", Kind: reading.Text, Text: "night"},
		},
	}
	fmt.Println(r.Validate())

	r.Values[0].Text = "1204,5"
	fmt.Println(r.Validate())
	// Output:
	// <nil>
	// value "kwh": "1204,5" is not of its kind
}
