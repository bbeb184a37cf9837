package api

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"meshnode/internal/testenv"
	"meshnode/node/reading"
	"meshnode/node/report"
)

func browser(t *testing.T) context.Context {
	path := testenv.Program(t, "chromium", "chromium-browser", "google-chrome")
	ctx, cancel := context.WithTimeout(context.Background(), 3*time.Minute)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(path), chromedp.NoSandbox,
		chromedp.StartTimeout(time.Minute), chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)
	return ctx
}

func TestPage(t *testing.T) {
	const (
		token  = "0123456789abcdef"
		markup = `<img src=x onerror="document.title='hacked'">`
	)
	ctx, f := browser(t), serve(t, token, holding(t, 3000))
	f.change(func() {
		f.status = report.Status{
			Name: "a", ID: "A", Neighbours: []string{"b", markup}, Plan: "9f2c", Tolerate: 2, Tolerates: 1, Readings: 5760, UnprotectedReadings: 10,
			Hubs: []report.Hub{{Name: "a", ID: "A", Holders: []string{"B", "D"}}, {Name: "b", ID: "B", Holders: []string{"A", "C"}},
				{Name: markup, ID: "C", OtherCell: true}, {Name: "d", ID: "D", Lost: true}, {Name: "alone", ID: "E", Lost: true, Healed: true}},
			Links: []report.Link{{A: "A", B: "B", Up: true}, {A: "A", B: "C", Up: true}, {A: "B", B: "C", Up: true}, {A: "A", B: "D"}},
		}
		f.table.Meters = []report.Meter{
			{Hub: "a", Meter: "m0", Readings: 5760, Flags: []report.Flag{}, Notes: []string{}},
			{Hub: "b", Meter: markup, Flags: []report.Flag{report.FlagSilent}, Notes: []string{"silent for 3 days"}},
		}
		f.table.Notices = []string{}
	})
	rs := series(50)
	rs[49].Values = []reading.Value{{Name: "kwh", Text: "234.840"}, {Name: markup, Kind: reading.Text, Text: markup}}
	f.Add(rs)

	await := func(condition string) {
		t.Helper()
		_, err := chromedp.Run(ctx, chromedp.Poll[bool](condition, chromedp.WithPollingInterval(20*time.Millisecond), chromedp.WithPollingTimeout(time.Minute)))
		must(t, err)
	}
	expect := func(expression, want string) {
		t.Helper()
		const helpers = `const all = (s) => [...document.querySelectorAll(s)], text = (s) => all(s).map((e) => e.textContent).join("|");`
		if got, err := chromedp.Run(ctx, chromedp.Evaluate[string]("{"+helpers+" String("+expression+") }")); got != want || err != nil {
			t.Errorf("%s is %q, %v; want %q", expression, got, err, want)
		}
	}
	must(t, chromedp.Do(ctx, chromedp.Navigate(strings.Replace(f.url, "//", "//me:"+token+"@", 1))))
	await(`!document.querySelector("main").hidden`)

	expect(`text("#margin-words")`, "Protected readings survive the loss of any 1 further hub. The aim is 2.")
	expect(`text("#stored, #protected, #problems li")`, "Lost and not yet healed: d|5,760|5,750")
	expect(`[".hub", ".link", ".link.down", ".link.parity"].map((s) => all(s).length)`, "5,4,1,1")
	expect(`text(".hub.lost text")`, "alone|d")
	expect(`text("#holders tr.chosen td")`, "a|this hub|b, d (lost)")
	expect(`all("#holders tr").filter((r) => r.cells[2].textContent === "in another cell").map((r) => r.cells[0].textContent)`, markup)
	expect(`text(".meter b")`, "234.840")
	expect(`all(".meter polyline")[0].points.length`, "50")

	// Meters that need attention come first.
	await(`!document.querySelector("#all").hidden`)
	expect(`text("#all-meters td:is(:first-child, :last-child)")`, markup+"at b|silent for 3 days|m0at a|")

	// Every hub lies in the picture, and none on another.
	expect(`(() => {
		const frame = all("#mesh")[0].getBoundingClientRect(), hubs = all(".hub circle").map((c) => c.getBoundingClientRect());
		return hubs.every((a) => a.left > frame.left && a.right < frame.right && a.top > frame.top && a.bottom < frame.bottom &&
			hubs.every((b) => a === b || Math.hypot(a.x - b.x, a.y - b.y) > a.width));
	})()`, "true")

	// Use comes from stored readings: 1,000 half hours of each of three meters.
	await(`document.querySelector("#use-meter").value === "m2"`)
	choose := func(what, value string) {
		expect(`Object.assign(all("#use-`+what+`")[0], {value: "`+value+`"}).dispatchEvent(new Event("change"))`, "true")
	}
	choose("meter", "m0")
	choose("stat", "sum")
	await(`document.querySelector("#use-first").textContent === "1 Mar 2024"`)
	expect(`all("#use-bars button")[0].click() ?? text("#use-value, #use-when")`, "648.00|on 1 Mar 2024 (UTC)")
	choose("meter", "m1")
	choose("stat", "sum")
	expect(`all("#use-by button")[2].click() ?? ""`, "")
	await(`document.querySelectorAll("#use-bars button").length === 2`)
	expect(`text("#use-table tr:last-child td")`, "2024-03-01|23293.00")
	download, err := chromedp.Run(ctx, chromedp.Evaluate[string](`document.querySelector("#use-download").href`))
	must(t, err)
	f.expect(t, "GET "+strings.TrimPrefix(download, f.url), "", 200, "meter,from,kwh\nm1,2024-03-01,23293.00\nm1,2024-04-01,", "Authorization: Bearer "+token)
	f.expect(t, "GET /v1/use?by=fortnight", "", 400, "fortnight", "Authorization: Bearer "+token)

	// Names stay text, and nothing comes from elsewhere.
	expect(`all("#holders tr").find((r) => r.cells[0].textContent === "b").click() ?? text("#holders tr.chosen td")`, "b|up|"+markup+", a")
	expect(`[all("img").length, document.title]`, "0,a · meshnode")
	expect(`performance.getEntriesByType("resource").filter((r) => new URL(r.name).origin !== location.origin)`, "")

	// On a phone the names in the picture are whole and can be read, and nothing needs scrolling sideways.
	must(t, chromedp.Do(ctx, chromedp.EmulateViewport(360, 740)))
	expect(`all("#holders tr")[0].click() ?? all(".hub text").every((name) => {
		const frame = all("#mesh")[0].getBoundingClientRect(), box = name.getBoundingClientRect();
		return box.left >= frame.left && box.right <= frame.right && box.height >= 10;
	})`, "true")
	expect(`all("html, .scroll").filter((e) => e.scrollWidth > e.clientWidth).length`, "0")

	// A gas meter that has reported once shows its count, not its valve.
	f.Add([]reading.Reading{{Meter: "gas", Time: rs[0].Time, Values: []reading.Value{{Name: "valve", Text: "1"}, {Name: "gas_m3", Text: "92.287"}}}})
	await(`[...document.querySelectorAll(".meter b")].some((b) => b.textContent === "92.287")`)

	// It follows the hub, and says when it no longer can.
	f.change(func() { f.status.Tolerates = 0 })
	await(`document.querySelector("#margin.bad")?.textContent.includes("No margin") === true`)
	f.stop()
	await(`!document.querySelector("#stale").hidden`)
}
