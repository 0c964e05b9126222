"""`simulate` and `solve`. Generated from the card's keys by `python -m tools.reference`."""

from __future__ import annotations

from collections.abc import Iterable
from os import PathLike
from typing import Any

from numpy.typing import ArrayLike

from hpcsim.api.compute import compute, takes_any_spelling
from hpcsim.api.particle import Keys, Numbers, Particle, Quantities, Quantity, Time
from hpcsim.api.result import Result


@takes_any_spelling
def simulate(
    particle: Particle | Keys | None = None,
    peclet: Numbers | None = None,
    *,
    mixture: Iterable[Keys | tuple[Particle, float]] | None = None,
    volume_fraction: float | Quantity | None = None,
    concentration: Quantity | None = None,
    particle_density: Quantity | None = None,
    solvent_density: Quantity | None = None,
    optics: Keys | None = None,
    scattering: Keys | None = None,
    view: str = "z",
    cell: str = "uniform",
    shear_over_diffusion: Numbers | None = None,
    interaction_coefficient: Numbers | None = None,
    shear_rate: Quantities | None = None,
    viscosity: Quantity | None = None,
    temperature: Quantity | None = None,
    rotational_diffusivity: Quantity | None = None,
    diffusivity_factor: float | None = None,
    angular_frequency: Quantities | None = None,
    frequency: Quantities | None = None,
    flow: str | ArrayLike | Keys = "shear",
    initial: Numbers | Quantities = "isotropic",
    protocol: Keys | None = None,
    mesh: Keys | None = None,
    method: str = "walkers",
    realizations: int = 200,
    duration: Time = "auto",
    burn_in: Time = "auto",
    dt: Time = "auto",
    scheme: str = "rk4-split",
    precision: str = "auto",
    steps_per_sample: int | str = "auto",
    seed: int = 1,
    target_error: float | str | None = None,
    solver: Keys | None = None,
    startup: bool | Keys = False,
    trajectories: int | Keys | None = None,
    distribution: bool | Keys = False,
    output: str | PathLike[str] | None = None,
    checkpoint: Keys | None = None,
    comm: Any = None,
    fresh: bool = False,
) -> Result:
    """Follow Brownian particles in the flow, and average over them.

    The arguments are the keys of a card, and None leaves one out. `Numbers` are one number, any
    iterable, or a range like `{"from": 1, "to": 9, "points": 5, "spacing": "log"}`. A `Quantity`
    is a string like `"1 mPa s"` or a pint quantity, and `Quantities` are one, an iterable or a
    range of them. A `Time` is a quantity, or a number in units of 1/rate. `Keys` are a dict.

    Examples:
        >>> result = simulate(Particle(lam=10, kappa=2), peclet=[1, 10])

    Args:
        particle: The shape, with its sizes or their ratios.
        peclet: Pe = μVγ̇/kT, with V the particle's volume and γ̇ the rate of the flow (0 to 1e+12,
            or `inf`).
        mixture: In place of `particle`: a list of shapes and sizes as under `particle`, each with
            its `share` of the volume; in Python also pairs like `(particle, 0.7)`.
        volume_fraction: The particles' share φ of the volume, as `0.001`, `0.1%`, `0.1 vol%` or
            `0.1 % v/v` (1e-15 to 74%).
        concentration: In place of `volume_fraction`, by mass: `0.5 wt%` or `2 mg/mL` (wt%, kg/m^3).
        particle_density: The density of the particles, such as `1.6 g/mL`, for a `concentration` (1
            to 30000 kg/m^3).
        solvent_density: The density of the solvent, for a `concentration` in wt% (1 to 30000
            kg/m^3).
        optics: Refractive indices, and the light and polarisers.

            - `particle_index`: One refractive index, or three: along the short, middle and long
                axis (required, unless each kind in a `mixture` has its own).
            - `solvent_index`: The solvent's refractive index (required).
            - `wavelength`: The light's wavelength in vacuum (1e-08 to 0.001 m).
            - `path_length`: How far the light passes through the suspension (1e-07 to 1 m).
            - `polariser`: The angle of the first of two crossed polarisers, measured as
                `alignment_angle` is, such as `45 deg`; or `circular`.
        scattering: A pattern of small-angle scattering.

            - `q`: The size of the scattering vector on each ring, as `0.1 1/nm`: a list or a range
                (0 to 1e+12 1/m; required).
            - `azimuth`: The angles round each ring, measured as `alignment_angle` is (deg; default
                0 to 358 in steps of 2).
            - `contrast`: The particle's scattering length density less the solvent's, as `3.3e-6
                1/angstrom^2`, for `suspension_intensity` (1/m^2).
        view: The direction of the beam: `z`, `y` or `x`; or `vorticity`, `gradient` or `flow`
            (default `z`).
        cell: `slit`: steady flow between two walls, seen through the gap. The rate is the wall's
            (default `uniform`).
        shear_over_diffusion: In place of `peclet`: γ̇/D, with D the tumbling diffusivity (from 0,
            or `inf`).
        interaction_coefficient: In place of `peclet`, in steady shear: Folgar and Tucker's C_I =
            D/γ̇ (0 to 1e+06).
        shear_rate: The rate γ̇ of any flow, as `100 1/s`; 0 is rest, and below 0 the flow is
            reversed (-1e+15 to 1e+15 1/s).
        viscosity: The solvent's viscosity μ: `1.0 mPa s` or `1 cP` (1e-06 to 100000 Pa s).
        temperature: The temperature T: `25 degC`, `25 C` or `298 K` (50 to 5000 K).
        rotational_diffusivity: A measured D, in place of the one from sizes, `viscosity` and
            `temperature` (1/s).
        diffusivity_factor: Multiplies every rotational diffusivity and leaves kT alone: below 1 for
            crowding (1e-12 to 1e+06; default 1).
        angular_frequency: ω of an oscillation, in place of `shear_rate` (rad/s).
        frequency: The frequency ω/2π, in place of ω (Hz).
        flow: `shear`, `planar`, `uniaxial`, `biaxial`, `none`, or a matrix of ∂u_i/∂r_j (the rate;
            default `shear`).
        initial: `isotropic`, `steady`, or the Euler angles `[phi, theta, psi]` of every realization
            (rad, or `deg`; default `isotropic`).
        protocol: A flow that changes in time.

            - `steps`: A list of steady flows, one after the other.
            - `steps.duration`: How long the step lasts (1/γ̇, unless a unit is given; required).
            - `steps.rate`: A multiple of the card's rate, or a rate such as `100 1/s`; 0 stops,
                below 0 reverses (default 1).
            - `steps.flow`: This step's own flow (default the card's).
            - `oscillation`: The flow times `strain` × cos t.
            - `oscillation.angular_frequency`: ω of an oscillation, in place of `shear_rate`
                (rad/s).
            - `oscillation.frequency`: The frequency ω/2π, in place of ω (Hz).
            - `oscillation.strain`: The amplitude, as `0.5` or `50%`, or `linear` for its limit 0;
                one, a list or a range (required).
            - `every`: Time between the points of the curves, or `rows` for those of the table
                (1/γ̇, unless a unit is given; default `auto`).
            - `table`: A data file, relative to the card; in Python, arrays.
            - `block`: Which table or sheet to read: a number or name, a list, or `all`.
            - `where`: Rows to keep: a header with a value, a list, or `min` and `max`.
            - `decimal`: The decimal mark: `point` or `comma` (default detected).
            - `encoding`: The text's encoding, such as `cp1252` (default detected).
            - `columns`: The header or number of any of `time`, `path`, `x`, `y`, `z`, `u`, `v`, `w`
                and `dudx` … `dwdz`, or the name that the columns of `position`, `velocity` or
                `gradient` share (default detected).
            - `units`: The unit of any of these that has none, as `{position: mm, velocity: m/s}`
                (default from the file).
            - `order`: `dui/dxj` (`paraview`), or its transpose `duj/dxi` (`openfoam`) (default
                detected).
            - `path`: The column that names each row's path (default detected).
            - `time`: The column or array of times (default detected).
            - `gradient`: The array of gradients, the name that its columns share, or a column of
                shear rates (default detected).
            - `time_unit`: The unit of the times, such as `ms` (default from the file).
            - `gradient_unit`: The unit of the gradients, such as `1/s` (default from the file).
            - `direction`: Whether rising times follow the flow `forward`, or count `backward` from
                the seed (default detected).
            - `geometry`: Whether a table in two dimensions is `planar`, or `axisymmetric` with a
                hoop strain (default detected).
            - `max_trace`: A path is skipped if the gradient's trace along it is above this share of
                its norm (default 5%).
        mesh: A steady flow on a mesh, in place of a rate.

            - `file`: A VTK or EnSight file, an OpenFOAM case's folder, or a table on a regular grid
                (required).
            - `velocity`: The velocity's array, or a list with one for each axis (default detected).
            - `length_unit`: The unit of the positions, as `mm` or `6.5 um` (default from the file).
            - `velocity_unit`: The unit of the velocities, as `m/s` (default from the file).
            - `points`: Where results are wanted: `nodes`, a list of `[x, y, z]`, or a grid
                (`length_unit`, unless a unit is given; default `nodes`).
            - `points.x`: One position, a list or a range.
            - `points.y`: Likewise.
            - `points.z`: Likewise. An axis that is ignored may be left out.
            - `beam`: Whether to give the mean through the fluid along `view` (default `false`).
        method: `walkers`, `solver`, or `auto` for the solver wherever it converges (default
            `walkers`).
        realizations: Walkers in each case (1 to 1e+10; default 200).
        duration: Time for each walker, burn-in included (1/γ̇, unless a unit is given; default
            `auto`).
        burn_in: Time that the walkers leave out of their averages (1/γ̇, unless a unit is given;
            default `auto`).
        dt: The walkers' time step (1/γ̇, unless a unit is given; default `auto`).
        scheme: The walkers' step: `rk4-split` or `euler-maruyama` (default `rk4-split`).
        precision: The walkers' arithmetic: `single` or `double` (default `auto`).
        steps_per_sample: Time steps between the walkers' measurements. At weak noise, 1 with `dt:
            auto` lowers the errors of `n1` and `n2` (1 to 4096; default `auto`).
        seed: The seed of the walkers' random numbers (0 to 2⁶⁴ − 1; default 1).
        target_error: Relative standard error at which the walkers stop, as `0.1%` or `0.001` (1e-08
            to 50%).
        solver: The solver's tolerance, time and memory.

            - `tolerance`: Relative error to aim for. On a mesh, that of ⟨nn⟩, by default 0.001
                (1e-14 to 50%; default 1e-05).
            - `max_time`: Wall time for each case (s; default 120).
            - `max_memory`: Memory for each case, from 1 MB (bytes; default 2e+09).
        startup: Stress and alignment against time (default `false`).

            - `until`: The time at which recording ends (1/γ̇, unless a unit is given; default
                `auto`).
            - `every`: Time between records (1/γ̇, unless a unit is given; default `auto`).
        trajectories: How many walkers' orientations to keep against time (default 0).

            - `until`: The time at which recording ends (1/γ̇, unless a unit is given; default
                `auto`).
            - `every`: Time between records (1/γ̇, unless a unit is given; default `auto`).
            - `count`: How many walkers to keep, at most `realizations` (required).
        distribution: The density of orientations, when steady or at the end of a protocol (default
            `false`).

            - `phi`: Number of cells in φ: a multiple of 4, from 8 (default 96).
            - `cos_theta`: Number of cells in cos θ, from 2 (default 64).
            - `psi`: Number of cells in ψ, from 1 (default 64).
        output: The result file, which is also the checkpoint.
        checkpoint: When `output` is written.

            - `every`: Wall time between checkpoints (s; default 600).
            - `stop_after`: Wall time after which the run writes a checkpoint and stops (s).
        comm: An mpi4py communicator. All of its ranks make the call, share the work and get the
            result.
        fresh: Start again, instead of continuing the run in `output`.

    Returns:
        A case for each combination of the values given, sorted by λ, κ, rate and strain.

    Raises:
        InputError: For bad input, with the cause and the remedy.
    """
    return compute(simulate, locals())


@takes_any_spelling
def solve(
    particle: Particle | Keys | None = None,
    peclet: Numbers | None = None,
    *,
    mixture: Iterable[Keys | tuple[Particle, float]] | None = None,
    volume_fraction: float | Quantity | None = None,
    concentration: Quantity | None = None,
    particle_density: Quantity | None = None,
    solvent_density: Quantity | None = None,
    optics: Keys | None = None,
    scattering: Keys | None = None,
    view: str = "z",
    cell: str = "uniform",
    shear_over_diffusion: Numbers | None = None,
    interaction_coefficient: Numbers | None = None,
    shear_rate: Quantities | None = None,
    viscosity: Quantity | None = None,
    temperature: Quantity | None = None,
    rotational_diffusivity: Quantity | None = None,
    diffusivity_factor: float | None = None,
    angular_frequency: Quantities | None = None,
    frequency: Quantities | None = None,
    flow: str | ArrayLike | Keys = "shear",
    initial: Numbers | Quantities = "isotropic",
    protocol: Keys | None = None,
    mesh: Keys | None = None,
    method: str = "solver",
    realizations: int = 200,
    duration: Time = "auto",
    burn_in: Time = "auto",
    dt: Time = "auto",
    scheme: str = "rk4-split",
    precision: str = "auto",
    steps_per_sample: int | str = "auto",
    seed: int = 1,
    target_error: float | str | None = None,
    solver: Keys | None = None,
    startup: bool | Keys = False,
    trajectories: int | Keys | None = None,
    distribution: bool | Keys = False,
    output: str | PathLike[str] | None = None,
    checkpoint: Keys | None = None,
    comm: Any = None,
    fresh: bool = False,
) -> Result:
    """Solve the Fokker–Planck equation for the orientations, free of noise.

    The arguments are the keys of a card, and None leaves one out. `Numbers` are one number, any
    iterable, or a range like `{"from": 1, "to": 9, "points": 5, "spacing": "log"}`. A `Quantity`
    is a string like `"1 mPa s"` or a pint quantity, and `Quantities` are one, an iterable or a
    range of them. A `Time` is a quantity, or a number in units of 1/rate. `Keys` are a dict.

    Examples:
        >>> result = solve(Particle(lam=10, kappa=2), peclet=[1, 10])

    Args:
        particle: The shape, with its sizes or their ratios.
        peclet: Pe = μVγ̇/kT, with V the particle's volume and γ̇ the rate of the flow (0 to 1e+12,
            or `inf`).
        mixture: In place of `particle`: a list of shapes and sizes as under `particle`, each with
            its `share` of the volume; in Python also pairs like `(particle, 0.7)`.
        volume_fraction: The particles' share φ of the volume, as `0.001`, `0.1%`, `0.1 vol%` or
            `0.1 % v/v` (1e-15 to 74%).
        concentration: In place of `volume_fraction`, by mass: `0.5 wt%` or `2 mg/mL` (wt%, kg/m^3).
        particle_density: The density of the particles, such as `1.6 g/mL`, for a `concentration` (1
            to 30000 kg/m^3).
        solvent_density: The density of the solvent, for a `concentration` in wt% (1 to 30000
            kg/m^3).
        optics: Refractive indices, and the light and polarisers.

            - `particle_index`: One refractive index, or three: along the short, middle and long
                axis (required, unless each kind in a `mixture` has its own).
            - `solvent_index`: The solvent's refractive index (required).
            - `wavelength`: The light's wavelength in vacuum (1e-08 to 0.001 m).
            - `path_length`: How far the light passes through the suspension (1e-07 to 1 m).
            - `polariser`: The angle of the first of two crossed polarisers, measured as
                `alignment_angle` is, such as `45 deg`; or `circular`.
        scattering: A pattern of small-angle scattering.

            - `q`: The size of the scattering vector on each ring, as `0.1 1/nm`: a list or a range
                (0 to 1e+12 1/m; required).
            - `azimuth`: The angles round each ring, measured as `alignment_angle` is (deg; default
                0 to 358 in steps of 2).
            - `contrast`: The particle's scattering length density less the solvent's, as `3.3e-6
                1/angstrom^2`, for `suspension_intensity` (1/m^2).
        view: The direction of the beam: `z`, `y` or `x`; or `vorticity`, `gradient` or `flow`
            (default `z`).
        cell: `slit`: steady flow between two walls, seen through the gap. The rate is the wall's
            (default `uniform`).
        shear_over_diffusion: In place of `peclet`: γ̇/D, with D the tumbling diffusivity (from 0,
            or `inf`).
        interaction_coefficient: In place of `peclet`, in steady shear: Folgar and Tucker's C_I =
            D/γ̇ (0 to 1e+06).
        shear_rate: The rate γ̇ of any flow, as `100 1/s`; 0 is rest, and below 0 the flow is
            reversed (-1e+15 to 1e+15 1/s).
        viscosity: The solvent's viscosity μ: `1.0 mPa s` or `1 cP` (1e-06 to 100000 Pa s).
        temperature: The temperature T: `25 degC`, `25 C` or `298 K` (50 to 5000 K).
        rotational_diffusivity: A measured D, in place of the one from sizes, `viscosity` and
            `temperature` (1/s).
        diffusivity_factor: Multiplies every rotational diffusivity and leaves kT alone: below 1 for
            crowding (1e-12 to 1e+06; default 1).
        angular_frequency: ω of an oscillation, in place of `shear_rate` (rad/s).
        frequency: The frequency ω/2π, in place of ω (Hz).
        flow: `shear`, `planar`, `uniaxial`, `biaxial`, `none`, or a matrix of ∂u_i/∂r_j (the rate;
            default `shear`).
        initial: `isotropic`, `steady`, or the Euler angles `[phi, theta, psi]` of every realization
            (rad, or `deg`; default `isotropic`).
        protocol: A flow that changes in time.

            - `steps`: A list of steady flows, one after the other.
            - `steps.duration`: How long the step lasts (1/γ̇, unless a unit is given; required).
            - `steps.rate`: A multiple of the card's rate, or a rate such as `100 1/s`; 0 stops,
                below 0 reverses (default 1).
            - `steps.flow`: This step's own flow (default the card's).
            - `oscillation`: The flow times `strain` × cos t.
            - `oscillation.angular_frequency`: ω of an oscillation, in place of `shear_rate`
                (rad/s).
            - `oscillation.frequency`: The frequency ω/2π, in place of ω (Hz).
            - `oscillation.strain`: The amplitude, as `0.5` or `50%`, or `linear` for its limit 0;
                one, a list or a range (required).
            - `every`: Time between the points of the curves, or `rows` for those of the table
                (1/γ̇, unless a unit is given; default `auto`).
            - `table`: A data file, relative to the card; in Python, arrays.
            - `block`: Which table or sheet to read: a number or name, a list, or `all`.
            - `where`: Rows to keep: a header with a value, a list, or `min` and `max`.
            - `decimal`: The decimal mark: `point` or `comma` (default detected).
            - `encoding`: The text's encoding, such as `cp1252` (default detected).
            - `columns`: The header or number of any of `time`, `path`, `x`, `y`, `z`, `u`, `v`, `w`
                and `dudx` … `dwdz`, or the name that the columns of `position`, `velocity` or
                `gradient` share (default detected).
            - `units`: The unit of any of these that has none, as `{position: mm, velocity: m/s}`
                (default from the file).
            - `order`: `dui/dxj` (`paraview`), or its transpose `duj/dxi` (`openfoam`) (default
                detected).
            - `path`: The column that names each row's path (default detected).
            - `time`: The column or array of times (default detected).
            - `gradient`: The array of gradients, the name that its columns share, or a column of
                shear rates (default detected).
            - `time_unit`: The unit of the times, such as `ms` (default from the file).
            - `gradient_unit`: The unit of the gradients, such as `1/s` (default from the file).
            - `direction`: Whether rising times follow the flow `forward`, or count `backward` from
                the seed (default detected).
            - `geometry`: Whether a table in two dimensions is `planar`, or `axisymmetric` with a
                hoop strain (default detected).
            - `max_trace`: A path is skipped if the gradient's trace along it is above this share of
                its norm (default 5%).
        mesh: A steady flow on a mesh, in place of a rate.

            - `file`: A VTK or EnSight file, an OpenFOAM case's folder, or a table on a regular grid
                (required).
            - `velocity`: The velocity's array, or a list with one for each axis (default detected).
            - `length_unit`: The unit of the positions, as `mm` or `6.5 um` (default from the file).
            - `velocity_unit`: The unit of the velocities, as `m/s` (default from the file).
            - `points`: Where results are wanted: `nodes`, a list of `[x, y, z]`, or a grid
                (`length_unit`, unless a unit is given; default `nodes`).
            - `points.x`: One position, a list or a range.
            - `points.y`: Likewise.
            - `points.z`: Likewise. An axis that is ignored may be left out.
            - `beam`: Whether to give the mean through the fluid along `view` (default `false`).
        method: `walkers`, `solver`, or `auto` for the solver wherever it converges (default
            `solver`).
        realizations: Walkers in each case (1 to 1e+10; default 200).
        duration: Time for each walker, burn-in included (1/γ̇, unless a unit is given; default
            `auto`).
        burn_in: Time that the walkers leave out of their averages (1/γ̇, unless a unit is given;
            default `auto`).
        dt: The walkers' time step (1/γ̇, unless a unit is given; default `auto`).
        scheme: The walkers' step: `rk4-split` or `euler-maruyama` (default `rk4-split`).
        precision: The walkers' arithmetic: `single` or `double` (default `auto`).
        steps_per_sample: Time steps between the walkers' measurements. At weak noise, 1 with `dt:
            auto` lowers the errors of `n1` and `n2` (1 to 4096; default `auto`).
        seed: The seed of the walkers' random numbers (0 to 2⁶⁴ − 1; default 1).
        target_error: Relative standard error at which the walkers stop, as `0.1%` or `0.001` (1e-08
            to 50%).
        solver: The solver's tolerance, time and memory.

            - `tolerance`: Relative error to aim for. On a mesh, that of ⟨nn⟩, by default 0.001
                (1e-14 to 50%; default 1e-05).
            - `max_time`: Wall time for each case (s; default 120).
            - `max_memory`: Memory for each case, from 1 MB (bytes; default 2e+09).
        startup: Stress and alignment against time (default `false`).

            - `until`: The time at which recording ends (1/γ̇, unless a unit is given; default
                `auto`).
            - `every`: Time between records (1/γ̇, unless a unit is given; default `auto`).
        trajectories: How many walkers' orientations to keep against time (default 0).

            - `until`: The time at which recording ends (1/γ̇, unless a unit is given; default
                `auto`).
            - `every`: Time between records (1/γ̇, unless a unit is given; default `auto`).
            - `count`: How many walkers to keep, at most `realizations` (required).
        distribution: The density of orientations, when steady or at the end of a protocol (default
            `false`).

            - `phi`: Number of cells in φ: a multiple of 4, from 8 (default 96).
            - `cos_theta`: Number of cells in cos θ, from 2 (default 64).
            - `psi`: Number of cells in ψ, from 1 (default 64).
        output: The result file, which is also the checkpoint.
        checkpoint: When `output` is written.

            - `every`: Wall time between checkpoints (s; default 600).
            - `stop_after`: Wall time after which the run writes a checkpoint and stops (s).
        comm: An mpi4py communicator. All of its ranks make the call, share the work and get the
            result.
        fresh: Start again, instead of continuing the run in `output`.

    Returns:
        A case for each combination of the values given, sorted by λ, κ, rate and strain.

    Raises:
        InputError: For bad input, with the cause and the remedy.
    """
    return compute(solve, locals())
