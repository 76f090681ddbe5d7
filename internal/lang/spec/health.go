package spec

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/holdfast/holdfast/ipc"
)

// The defaults of health checks.
const (
	DefaultHealthInterval = ipc.Duration(10 * time.Second)
	DefaultHealthFailures = 3
)

// ParseHealth reads a `health_check` option, which sets either HTTP or a check's Target.
func ParseHealth(text string) (Ready, error) {
	if !strings.HasPrefix(text, "http:") && !strings.HasPrefix(text, "check:") {
		return Ready{}, fmt.Errorf("unknown health_check %q: use http:/PATH or check:COMMAND", text)
	}
	return ParseReady(text)
}

// ParseCPU reads a `cpu_max` option, as a number of CPUs.
func ParseCPU(text string) (float64, error) {
	number, percent := strings.CutSuffix(text, "%")
	cpus, err := strconv.ParseFloat(strings.TrimSpace(number), 64)
	if percent {
		cpus /= 100
	}
	if inRange := cpus >= 0.01 && cpus <= 10_000; err != nil || !inRange {
		return 0, fmt.Errorf("invalid cpu_max %q: write a share of one CPU from 1%% up, such as 50%%, or a number of CPUs, such as 1.5", text)
	}
	return cpus, nil
}
