package gateway

import (
	_ "embed"
	"fmt"
	"html"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/holdfast/holdfast/internal/gateway/wake"
)

//go:embed page.html
var builtInPage string

// refreshMarkup has a script because, at an address with a fragment, a refresh only scrolls.
const refreshMarkup = `<meta http-equiv="refresh" content="%[1]d">` +
	`<script type="module">if (location.href.includes("#")) setTimeout(() => location.reload(), %[1]d500)</script>`

// isNavigation reports whether a browser will show the answer as a page.
func isNavigation(r *http.Request) bool {
	if r.Header["Upgrade"] != nil || r.Header["X-Requested-With"] != nil || r.Method != http.MethodGet && r.Method != http.MethodPost {
		return false
	}
	if mode := r.Header.Get("Sec-Fetch-Mode"); mode != "" {
		return mode == "navigate"
	}
	// Browsers send that header only over HTTPS and to localhost.
	for accepted := range tokens(r.Header["Accept"]) {
		mediaType, weight, _ := strings.Cut(strings.ReplaceAll(accepted, " ", ""), ";q=")
		if strings.EqualFold(mediaType, "text/html") {
			return weight == "" || strings.Trim(weight, "0.") != ""
		}
	}
	return false
}

// showsPages reports whether a refusal is to be a page.
func (x *exchange) showsPages() bool {
	return x.route != nil && x.route.WaitingPage && isNavigation(x.in)
}

// mayReload reports whether loading the page again makes the same request.
func (x *exchange) mayReload() bool { return x.in.Method == http.MethodGet && x.body.source == nil }

// showPage answers a browser with a page that tells the reason, and nothing more.
func (x *exchange) showPage(reason wake.Reason) {
	header := x.w.Header()
	reason.Mark(header)
	header.Set("Content-Type", "text/html; charset=utf-8")
	header.Set("X-Content-Type-Options", "nosniff")
	title, message := wording(reason)
	var refresh string
	switch pause := reason.Pause(); {
	case pause == 0:
	case x.mayReload():
		header.Set("Refresh", strconv.Itoa(pause))
		refresh = fmt.Sprintf(refreshMarkup, pause)
		message += " This page reloads by itself."
	default:
		message += " Please try again in a moment."
	}

	// A template that has no place for the message would say of a failure that it is starting.
	page := x.route.Template
	if page == "" || reason != wake.Waking && !strings.Contains(page, "{message}") {
		page = builtInPage
	}
	if !strings.Contains(page, "{refresh}") {
		page += "{refresh}"
	}
	_, instance, _ := strings.Cut(x.target.id, "@")
	page = strings.NewReplacer(
		"{instance}", html.EscapeString(instance), "{title}", title, "{message}", message,
		"{status}", strconv.Itoa(reason.Status()), "{reason}", string(reason), "{refresh}", refresh,
	).Replace(page)
	header.Set("Content-Length", strconv.Itoa(len(page)))
	x.w.WriteHeader(reason.Status())
	_, _ = io.WriteString(x.w, page) // a client that has gone needs no page
}

// wording is for a visitor, who knows nothing of IDs, locks or hosts.
func wording(reason wake.Reason) (title, message string) {
	switch reason {
	case wake.Waking:
		return "Starting up", "This site was asleep, and will be with you shortly."
	case wake.SlowStart:
		return "Still starting", "This is taking longer than usual."
	case wake.BadRequest:
		return "Bad request", "This request could not be understood."
	case wake.NoRoute, wake.InvalidInstance, wake.UnknownID:
		return "Nothing here", "There is no site at this address. Please check its spelling."
	case wake.RateLimited, wake.AtCapacity, wake.Cordoned, wake.Overloaded:
		return "Busy right now", "There is no room for this site at the moment."
	case wake.Disabled:
		return "Suspended", "This site has been taken offline by its operator."
	case wake.StartFailed:
		return "Could not start", "This site failed to start. If that happens again, please tell whoever runs it."
	case wake.Unreachable, wake.ForeignListener, wake.NoAnswer:
		return "No answer", "This site did not answer. If that happens again, please tell whoever runs it."
	default:
		return "Not available", "This site cannot be reached at the moment."
	}
}
