// Package drawing draws a surveyed plan as SVG: the graph, each hub's load, the
// hubs to worry about and the links worth adding.
package drawing

import (
	"bytes"
	"encoding/xml"
	"fmt"
	"math"
	"strings"

	"meshnode/cmd/meshnode/internal/planreport/survey"
)

// Sizes, in pixels.
const (
	linkLength = 104
	radius     = 17
	margin     = 60
	headHeight = 56
	keyHeight  = 44
	leastWidth = 760
	maxLabel   = 12 // characters
)

// Marks differ in shape as well as colour, for print and for colour-blind eyes.
const style = `<style>
text { font: 12px sans-serif; fill: #1c2530; text-anchor: middle }
.title { font-size: 17px; font-weight: bold }
.title, .left { text-anchor: start }
.halo { fill: #fff; stroke: #fff; stroke-width: 4; stroke-linejoin: round }
.load { font-size: 11px }
.link { stroke: #8794a1; stroke-width: 1.2 }
.advice { stroke: #00875a; stroke-width: 2.5; stroke-dasharray: 7 5; fill: none }
.hub { stroke: #44566a }
.weak { stroke: #d0201a; stroke-width: 3; stroke-dasharray: 5 3; fill: none }
.cut { stroke: #c77700; stroke-width: 3; fill: none }
</style>
`

type canvas struct {
	out bytes.Buffer
	*survey.Survey
	at            []complex128
	width, height float64
}

// SVG draws the survey.
func SVG(s *survey.Survey) []byte {
	c := canvas{Survey: s, at: arrange(s.Hubs)}
	c.frame()
	c.printf(`<svg xmlns="http://www.w3.org/2000/svg" width="%.0f" height="%.0f" viewBox="0 0 %.0[1]f %.0[2]f" role="img">`, c.width, c.height)
	c.printf(`<title>%s</title>%s<rect width="100%%" height="100%%" fill="#fff"/>`, s.Title(), style)
	c.printf(`<text class="title" x="20" y="28">%s</text>`, s.Title())
	if s.Overhead() > 0 {
		c.printf(`<text class="left" x="20" y="48">Storage is %.3f extra bytes a byte of fully protected data; plain copies would take %d.</text>`,
			s.Overhead(), s.Options.Tolerate)
	}
	c.links()
	busiest := s.Busiest().Load
	for hub, h := range s.Hubs {
		c.hub(c.at[hub], h, h.Load/max(busiest, 1e-9))
	}
	c.key()
	c.printf("</svg>")
	return c.out.Bytes()
}

func (c *canvas) printf(format string, args ...any) { fmt.Fprintf(&c.out, format+"\n", args...) }

// frame turns the hubs' places into pixels, and sizes the page to them.
func (c *canvas) frame() {
	left, top, right, bottom := math.Inf(1), math.Inf(1), math.Inf(-1), math.Inf(-1)
	for _, z := range c.at {
		left, top, right, bottom = min(left, real(z)), min(top, imag(z)), max(right, real(z)), max(bottom, imag(z))
	}
	scale := min(max(linkLength, (leastWidth-2*margin)/max(right-left, 1e-9)), 2*linkLength)
	c.width = max(leastWidth, (right-left)*scale+2*margin)
	c.height = (bottom-top)*scale + 2*margin + headHeight + keyHeight
	for i, z := range c.at {
		c.at[i] = complex(c.width/2+(real(z)-(left+right)/2)*scale, headHeight+margin+(imag(z)-top)*scale)
	}
}

func (c *canvas) links() {
	// Many links a hub would otherwise make a solid blot.
	c.printf(`<g class="link" stroke-opacity="%.2f">`, min(1, max(0.15, 4*float64(len(c.Hubs))/float64(max(c.Links, 1)))))
	for a, h := range c.Hubs {
		for _, b := range h.Neighbours {
			if a < b {
				c.printf(`<line x1="%.0f" y1="%.0f" x2="%.0f" y2="%.0f"/>`, real(c.at[a]), imag(c.at[a]), real(c.at[b]), imag(c.at[b]))
			}
		}
	}
	c.printf("</g>")
	for _, link := range c.Advice {
		a, b, bend := c.at[link.A], c.at[link.B], c.bend(link)
		c.printf(`<path class="advice" d="M%.0f %.0fQ%.0f %.0f %.0f %.0f"/>`, real(a), imag(a), real(bend), imag(bend), real(b), imag(b))
	}
}

// bend returns the control point of the curve that keeps clearest of other hubs.
// A straight line would often run through the shared neighbour.
func (c *canvas) bend(link survey.Advice) (best complex128) {
	a, b, most := c.at[link.A], c.at[link.B], -1.0
	for _, offset := range []float64{20, -20, 60, -60, 2 * margin, -2 * margin} {
		bend, clearance := (a+b)/2+(b-a)*complex(0, offset/length(b-a)), 2.5*radius
		for step := range 32 {
			t := complex(float64(step)/32, 0)
			for hub, at := range c.at {
				if hub != link.A && hub != link.B {
					clearance = min(clearance, length((1-t)*(1-t)*a+2*t*(1-t)*bend+t*t*b-at))
				}
			}
		}
		if clearance > most {
			best, most = bend, clearance
		}
	}
	return best
}

func (c *canvas) hub(at complex128, h survey.Hub, shade float64) {
	c.printf(`<g transform="translate(%.0f %.0f)"><title>%s: links %d, load %.2f</title>`, real(at), imag(at), escaped(h.Name), len(h.Neighbours), h.Load)
	c.printf(`<circle class="hub" r="%d" fill="%s"/><text class="load" y="4">%.2f</text>`, radius, blue(shade), h.Load)
	below := radius + 14
	if h.Weak {
		c.printf(`<circle class="weak" r="%d"/>`, radius+4)
		below = radius + 19
	}
	if h.CutsOff > 0 {
		c.printf(`<rect class="cut" x="-%[1]d" y="-%[1]d" width="%[2]d" height="%[2]d" rx="3"/>`, radius+4, 2*(radius+4))
		below = radius + 19
	}
	label := []rune(h.Name)
	if len(label) > maxLabel { // addresses and ids differ at the end
		label = []rune(string(label[:3]) + "…" + string(label[len(label)-maxLabel+4:]))
	}
	c.printf(`<text class="halo" aria-hidden="true" y="%d">%s</text><text y="%[1]d">%[2]s</text></g>`, below, escaped(string(label)))
}

func (c *canvas) key() {
	c.printf(`<g transform="translate(20 %.0f)">`, c.height-keyHeight/2)
	c.printf(`<circle class="hub" cx="9" r="9" fill="%s"/><text class="left" x="24" y="4">parity held (1 = a hub's data)</text>`, blue(0.6))
	c.printf(`<circle class="weak" cx="234" r="9"/><text class="left" x="250" y="4">too few links</text>`)
	c.printf(`<rect class="cut" x="355" y="-9" width="18" height="18" rx="3"/><text class="left" x="380" y="4">its loss cuts the mesh</text>`)
	c.printf(`<path class="advice" d="M540 0h32"/><text class="left" x="580" y="4">link worth adding</text></g>`)
}

// blue runs from nearly white to a blue that dark text can still be read on.
func blue(shade float64) string {
	return fmt.Sprintf("#%02x%02x%02x", int(245-150*shade), int(249-85*shade), int(255-20*shade))
}

func escaped(text string) string {
	var b strings.Builder
	_ = xml.EscapeText(&b, []byte(text)) // a Builder takes anything
	return b.String()
}
