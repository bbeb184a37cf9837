package drawing

import (
	"encoding/xml"
	"fmt"
	"strings"
	"testing"

	"meshnode/cmd/meshnode/internal/planreport/survey"
	"meshnode/topology"
)

type element struct {
	XMLName   xml.Name
	Class     string    `xml:"class,attr"`
	Transform string    `xml:"transform,attr"`
	ViewBox   string    `xml:"viewBox,attr"`
	Text      string    `xml:",chardata"`
	Children  []element `xml:",any"`
}

func TestEveryHubIsOnThePageMarkedAndClearOfTheOthers(t *testing.T) {
	const hostile = `</text><script>alert("&")</script>`
	for _, n := range []int{2, 12, 60} {
		g, o := topology.NewGraph(), topology.Options{Tolerate: 2}
		for a := range n {
			for b := max(0, a-9); b < a; b++ {
				_ = g.AddLink(fmt.Sprint("n", a), fmt.Sprint("n", b))
			}
		}
		_ = g.AddLink("n0", hostile)
		g.AddHub("alone")
		plan, err := topology.Fit(t.Context(), g, o)
		if err != nil {
			t.Fatal(err)
		}
		s, err := survey.New(t.Context(), g, o, plan)
		if err != nil {
			t.Fatal(err)
		}
		var svg element
		if err := xml.Unmarshal(SVG(s), &svg); err != nil {
			t.Fatal(err)
		}
		var width, height float64
		if _, err := fmt.Sscanf(svg.ViewBox, "0 0 %f %f", &width, &height); err != nil {
			t.Fatalf("viewBox %q: %v", svg.ViewBox, err)
		}

		var places []complex128
		for _, group := range svg.Children {
			if group.Class == "link" && len(group.Children) != s.Links {
				t.Errorf("%d of %d links are drawn", len(group.Children), s.Links)
			}
			if len(group.Children) == 0 || group.Children[0].XMLName.Local != "title" {
				continue
			}
			hub, marks := s.Hubs[len(places)], map[string]string{}
			for _, child := range group.Children {
				marks[child.Class] = child.Text + "."
			}
			if !strings.HasPrefix(group.Children[0].Text, hub.Name+":") || marks["load"] != fmt.Sprintf("%.2f.", hub.Load) ||
				hub.Weak != (marks["weak"] != "") || (hub.CutsOff > 0) != (marks["cut"] != "") {
				t.Errorf("%+v is drawn as %+v", hub, group)
			}
			var x, y float64
			_, _ = fmt.Sscanf(group.Transform, "translate(%f %f)", &x, &y)
			if !(x > radius && x < width-radius && y > headHeight && y < height-keyHeight) {
				t.Errorf("%s is at %s, off the page", hub.Name, group.Transform)
			}
			for _, other := range places {
				if length(other-complex(x, y)) < 3*radius {
					t.Errorf("%s covers another hub", hub.Name)
				}
			}
			places = append(places, complex(x, y))
		}
		if len(places) != n+2 {
			t.Errorf("%d of %d hubs are drawn", len(places), n+2)
		}
	}
}
