package run

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
)

const traceBytes = 16

// requestTrace returns the trace ID in a W3C traceparent, or else a new one.
func requestTrace(traceparent string) string {
	if fields := strings.Split(traceparent, "-"); len(fields) >= 4 {
		if id, err := hex.DecodeString(fields[1]); err == nil && len(id) == traceBytes && slices.Max(id) > 0 {
			return hex.EncodeToString(id)
		}
	}
	return randomHex(traceBytes)
}

// resumeTrace is computed, so a resume keeps its trace ID through crashes.
func resumeTrace(run string, suspension int) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%s/%d", run, suspension))
	return hex.EncodeToString(sum[:traceBytes])
}

func randomHex(bytes int) string {
	random := make([]byte, bytes)
	_, _ = rand.Read(random) // it never fails
	return hex.EncodeToString(random)
}
