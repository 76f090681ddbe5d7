package gateway

import (
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strings"

	"golang.org/x/time/rate"

	"github.com/holdfast/holdfast/internal/gateway/wake"
	"github.com/holdfast/holdfast/internal/lang/service"
)

// route is a route block, with its allowance of new instances.
type route struct {
	*service.Route
	creations *rate.Limiter
}

// match is where a request goes.
type match struct {
	route  *route
	target target
	// prefix is the part of the escaped path that the route matched, and rest what follows.
	prefix, rest string
}

// find takes the first route that fits a request. A bad instance does not go on
// to the next, where it might mean something else.
func find(routes []route, r *http.Request) (match, error) {
	host, path := hostName(r.Host), r.URL.EscapedPath()
	if isAboutServer(r) {
		path = "" // which fits no route that has one
	} else if r.Method == http.MethodConnect || !strings.HasPrefix(path, "/") || !isHTTP(r.URL) {
		return match{}, wake.BadRequest
	}
	for i := range routes {
		route := &routes[i]
		fromHost, hostFits := fitHost(route.Host, host)
		fromPath, rest, pathFits := fitPath(route.Path, path)
		values := r.Header[route.Header]
		if !hostFits || !pathFits || route.Header != "" && len(values) == 0 {
			continue
		}
		// A proxy in front may have read these otherwise, and admitted the client to another instance.
		if len(values) > 1 || route.Path != (service.Shape{}) && climbs(r.URL.Path) {
			return match{route: route, target: target{service: route.Service}}, wake.BadRequest
		}
		m := match{route, target{service: route.Service, id: route.Service}, path[:len(path)-len(rest)], rest}
		if route.HasInstance() {
			id, allowed := route.Instances.ID(route.Service, fromHost+fromPath+strings.Join(values, ""))
			if !allowed {
				return match{route: route, target: target{service: route.Service}}, wake.InvalidInstance
			}
			m.target = target{service: route.Service, id: id, existing: true, creations: route.creations}
		}
		return m, nil
	}
	return match{}, wake.NoRoute
}

// isAboutServer is true of OPTIONS *.
func isAboutServer(r *http.Request) bool { return r.Method == http.MethodOptions && r.URL.Path == "*" }

// isHTTP is false of an absolute target that RFC 9110, section 4.2, has us reject.
func isHTTP(target *url.URL) bool {
	return target.Scheme == "" || (target.Scheme == "http" || target.Scheme == "https") && target.Host != "" && target.User == nil
}

// normalizeTarget gives a request the path that its process is to see (RFC 9112, section 3.2).
func normalizeTarget(r *http.Request) {
	target := r.URL
	target.RawPath = escapeStrays(target.RawPath)
	if target.Path != "" || target.Scheme == "" || !isHTTP(target) {
		return
	}
	target.Path = "/"
	if r.Method == http.MethodOptions && target.RawQuery == "" && !target.ForceQuery {
		target.Path = "*"
	}
}

// escapeStrays escapes what clients often leave bare in a path. One such byte
// would have net/url escape the whole path anew, which makes a slash of %2F.
func escapeStrays(path string) string {
	var escaped strings.Builder
	for _, b := range []byte(path) {
		if b <= ' ' || b > '~' || strings.IndexByte("\"#<>\\^`{|}", b) >= 0 {
			fmt.Fprintf(&escaped, "%%%02X", b)
		} else {
			escaped.WriteByte(b)
		}
	}
	return escaped.String()
}

func hostName(host string) string {
	if name, _, err := net.SplitHostPort(host); err == nil {
		host = name
	}
	return strings.ToLower(strings.TrimSuffix(host, "."))
}

func fitHost(shape service.Shape, host string) (instance string, fits bool) {
	if !shape.HasInstance {
		return "", shape.Before == "" || shape.Before == host
	}
	instance, begins := strings.CutPrefix(host, shape.Before)
	instance, ends := strings.CutSuffix(instance, shape.After)
	return instance, begins && ends && instance != ""
}

func fitPath(shape service.Shape, path string) (instance, rest string, fits bool) {
	rest, fits = strings.CutPrefix(path, shape.Before)
	if fits && shape.HasInstance {
		segment, _, _ := strings.Cut(rest, "/")
		instance, _ = url.PathUnescape(segment) // the server has parsed it already
		rest, fits = strings.CutPrefix(rest[len(segment):], shape.After)
		fits = fits && instance != ""
	}
	return instance, rest, fits && (rest == "" || rest[0] == '/')
}

func climbs(path string) bool {
	for segment := range strings.SplitSeq(path, "/") {
		if segment == ".." {
			return true
		}
	}
	return false
}
